"""What `make install` puts in place. tests/install/ has the slow proofs, in fresh roots."""

import os
import re
import socket

import pytest

from harness import ROOT, is_mounted, program
from harness.system import BUILD, PATIENCE, require_commands, require_fuse
from scenarios.stores import make_store


def make(lab, *words):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
    lab.run(["make", "-s", "-C", ROOT, "--old-file=all", f"BUILD={BUILD}", *words], env=environment)


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()}


@pytest.fixture(scope="module")
def prefix(module_lab):
    require_commands("scdoc")
    make(module_lab, "install", f"PREFIX={module_lab.path}/prefix")
    return module_lab.path / "prefix"


@pytest.mark.needs("scdoc")
def test_uninstall_removes_all_that_install_staged_but_the_config(lab):
    stage = lab.path / "a stage"
    make(lab, "install", "PREFIX=/usr", f"DESTDIR={stage}")
    assert files_in(stage) >= {
        "usr/bin/lendfs", "usr/bin/lendfsctl", "usr/sbin/mount.fuse.lendfs",
        "etc/lendfs/lendfs.conf.example", "usr/lib/systemd/system/lendfs@.service",
        "usr/share/man/man5/lendfs.conf.5", "usr/share/bash-completion/completions/lendfsctl"}
    unit = (stage / "usr/lib/systemd/system/lendfs-lend.service").read_text()
    assert "\nExecStart=/usr/bin/lendfs " in unit

    with (stage / "etc/lendfs/lendfs.conf").open("x") as config:
        config.write("[peers]\n")
    make(lab, "uninstall", "PREFIX=/usr", f"DESTDIR={stage}")
    assert files_in(stage) == {"etc/lendfs/lendfs.conf"}


@pytest.mark.needs("systemd-analyze", "man")
def test_systemd_accepts_the_units_and_the_drop_in(lab, prefix):
    units = lab.folder("units")
    (units / "database.service").write_text("[Service]\nExecStart=/bin/true\n")
    (lab.folder("units/database.service.d") / "lendfs.conf").symlink_to(
        prefix / "share/doc/lendfs/examples/systemd/postgresql-lendfs.conf")
    done = lab.run(["systemd-analyze", "verify", "lendfs@data.service", "lendfs-lend.service",
                    "database.service"],
                   env={**os.environ, "SYSTEMD_UNIT_PATH": f"{units}:{prefix}/lib/systemd/system:",
                        "MANPATH": str(prefix / "share/man")})
    assert "lendfs" not in done.stderr  # an unknown key is only a warning


@pytest.mark.parametrize("abstract", [False, True])
def test_readiness_is_reported_once_the_mount_works(lab, abstract):
    require_fuse()
    data, name = lab.folder("data"), str(lab.path / "notify")
    (data / "f").write_text("here")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("\0" * abstract + name)
        manager.settimeout(PATIENCE)
        daemon = lab.spawn([program("lendfs"), "-f", "-c", "/dev/null", data],
                           env={**os.environ, "NOTIFY_SOCKET": "@" * abstract + name})
        assert manager.recv(100) == b"READY=1"
        assert is_mounted(data) and (data / "f").read_text() == "here"
        daemon.terminate()
        assert manager.recv(100) == b"STOPPING=1"
        assert daemon.wait(PATIENCE) == 0


def test_a_failed_start_reports_no_readiness(lab):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager:
        manager.bind(str(lab.path / "notify"))
        done = lab.run([program("lendfs"), "-f", "-c", "/dev/null", lab.path / "absent"],
                       env={**os.environ, "NOTIFY_SOCKET": manager.getsockname()}, check=False)
        assert done.returncode == 1
        with pytest.raises(BlockingIOError):
            manager.recv(100)


def with_fstab(lab, prefix, line, script):
    """Runs it in a mount namespace where the helper is installed and /etc/fstab has that line."""
    require_fuse()
    (lab.path / "fstab").write_text(line + "\n")
    mountpoint = line.split()[1].replace("\\040", " ")
    return lab.run(["unshare", "--mount", "--propagation", "private", "sh", "-ec", f"""
        mount -t overlay -o "lowerdir={prefix}/sbin:/sbin" none /sbin
        mount -t tmpfs none /run
        unset LENDFS_RUNTIME_DIR  # the daemon may still be ending while the lab is removed
        export LIBMOUNT_FSTAB={lab.path}/fstab
        trap 'umount -q -l -t fuse.lendfs,fuseblk.lendfs "$1" || true' EXIT
        {script}""", "sh", mountpoint], check=False, timeout=PATIENCE)


@pytest.mark.root
@pytest.mark.needs("unshare", "findmnt")
def test_the_fstab_line_mounts_once_and_remounts(lab, prefix):
    store = make_store(lab, "tmpfs")
    lab.run(["mount", "-o", "remount,nosuid", store])
    data = lab.folder("store/my data")
    (data / "f").write_text("served\n")
    written = str(data).replace(" ", "\\040")
    options = ("defaults,nofail,_netdev,noatime,x-systemd.requires=network-online.target,"
               "x-systemd.mount-timeout=30,config=/dev/null,filter=off")
    done = with_fstab(lab, prefix, f"{written} {written} fuse.lendfs {options} 0 0", """
        mount --fake -a; mount -a; mount -a
        cat "$1/f"; findmnt -no FSTYPE,VFS-OPTIONS -M "$1"
        mount -o remount,ro "$1"; findmnt -no VFS-OPTIONS -M "$1"
        mount -o remount,rw "$1"; findmnt -no VFS-OPTIONS -M "$1"
        """)
    assert done.returncode == 0, done.stderr
    assert done.stdout.replace("fuseblk", "fuse").split() == [
        "served", "fuse.lendfs", "rw,nosuid,noatime", "ro,nosuid,noatime", "rw,nosuid,noatime"]


@pytest.mark.root
@pytest.mark.needs("unshare")
@pytest.mark.parametrize("source, option, status, words", [
    ("data", "filtr=off", 1, '"filter"'), ("absent", "defaults", 32, "No such file")])
def test_mount_passes_on_a_failure_and_its_cause(lab, prefix, source, option, status, words):
    line = f"{lab.path / source} {lab.folder('data')} fuse.lendfs config=/dev/null,{option} 0 0"
    done = with_fstab(lab, prefix, line, 'mount "$1"')
    assert done.returncode == status and words in done.stderr


def test_the_rpm_has_the_version_of_the_programs(lab):
    version = lab.run([program("lendfs"), "--version"]).stdout.split()[1]
    assert re.findall(r"^Version: +(.*)", (ROOT / "deploy/rpm/lendfs.spec").read_text(),
                      re.MULTILINE) == [version]
