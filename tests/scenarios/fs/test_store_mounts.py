"""File systems that come and go beneath the mount, or are stacked on it."""

import ctypes
import errno
import fcntl
import os
import shutil
import stat
import struct
import time
from pathlib import Path

import pytest

from harness import PAGE, program, wait_until
from harness.faults import FaultyStore
from harness.system import PATIENCE, force_unmount
from scenarios.stores import ALICE, as_user, checked, fails, libc, make_store, opened

pytestmark = pytest.mark.root

EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING = 0x8004587D, 2


@pytest.mark.parametrize("outside_changes", ["check", "never"])
def test_a_store_that_is_mounted_late_or_again_is_followed(lab, outside_changes):
    source = lab.folder("store")
    (source / "f").write_text("beneath")
    mount = lab.node("a").mount(source, at=lab.path / "mount", outside_changes=outside_changes)
    with (mount / "f").open() as early:
        for text in "late", "again":
            make_store(lab, "tmpfs")
            (source / "f").write_text(text)
            (mount / text).write_text("new")
            assert (source / text).read_text() == "new"
            if outside_changes == "never":  # the kernel has kept the name, and is being told
                wait_until(lambda: (mount / "f").read_text() == text, "the new file")
            assert (mount / "f").read_text() == text
            assert sorted(os.listdir(mount)) == sorted(["f", text])
            force_unmount(source)
        assert early.read() == "beneath"


def test_a_store_that_has_died_is_not_taken_for_a_dead_daemon(lab):
    store = FaultyStore(lab)
    mount = store.mount(lab)
    store.process.kill()
    store.process.wait(PATIENCE)
    with fails(errno.EIO):
        os.statvfs(mount)
    assert "has died" not in lab.run([program("lendfsctl"), "doctor", mount], check=False).stdout


def test_a_submount_s_flags_hold_through_the_mount(lab):
    top = make_store(lab, "tmpfs")
    for flag in "noexec", "nosuid", "nodev":
        below = make_store(lab, "tmpfs", name=f"store/{flag}")
        lab.run(["mount", "-o", f"remount,{flag}", below])
        for name, mode in ("plain", 0o755), ("setuid", 0o4755):
            shutil.copy(shutil.which("id"), below / name)
            (below / name).chmod(mode)
        os.mknod(below / "zero", stat.S_IFCHR | 0o666, os.makedev(1, 5))
    mount = lab.node("a").mount(top, at=lab.path / "mount")

    def user_of(path):
        return lab.run([path, "-u"], user=ALICE).stdout.strip()

    assert user_of(mount / "nodev/setuid") == "0"
    assert user_of(mount / "nosuid/plain") == str(ALICE)
    for path in mount / "noexec/plain", mount / "nosuid/setuid":
        with fails(errno.EACCES):
            user_of(path)
    os.close(os.open(mount / "noexec/zero", os.O_RDONLY))
    with fails(errno.EACCES, errno.ENXIO):
        os.open(mount / "nodev/zero", os.O_RDONLY)


def test_an_overlay_on_the_mount_works_for_a_user(lab):
    mount = lab.node("a").mount(make_store(lab, "ext4"))
    for name in "lower/d", "upper", "work", "merged":
        (mount / name).mkdir(parents=True)
    for name in "kept", "replaced":
        (mount / "lower/d" / name).write_text("lower")
        os.chown(mount / "lower/d" / name, ALICE, ALICE)
    os.chown(mount / "lower/d", ALICE, ALICE)
    (mount / "lower/d").chmod(0o2775)
    lab.run(["mount", "-t", "overlay", "-o", "lowerdir=lower,upperdir=upper,workdir=work", "none",
             "merged"], cwd=mount)

    def work(folder=mount / "merged/d"):
        with (folder / "kept").open("a") as file:
            file.write(" and upper")
        (folder / "replaced").unlink()
        (folder / "replaced").write_text("new")
        return {path.name: path.read_text() for path in folder.iterdir()}

    assert as_user(ALICE, work) == {"kept": "lower and upper", "replaced": "new"}
    lab.run(["umount", mount / "merged"])


def test_a_directory_that_is_closed_behind_the_mount_gets_no_overlay_s_powers(lab):
    store = make_store(lab, "ext4")
    mount = lab.node("a").mount(store, at=lab.path / "mount")
    (mount / "d").mkdir()
    (mount / "d").chmod(0o777)
    as_user(ALICE, (mount / "d/first").touch)
    (store / "d").chmod(0)
    with fails(errno.EACCES):
        as_user(ALICE, (mount / "d/second").touch)


def test_no_file_handle_is_given_that_could_go_stale(lab):
    mount = lab.node("a").mount(lab.folder("data"))
    if tuple(map(int, os.uname().release.split(".")[:2])) < (6, 9):
        pytest.skip("before Linux 6.9 only the NFS server is refused")
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    with fails(errno.EOPNOTSUPP):
        checked(libc.name_to_handle_at(-1, bytes(mount), handle, ctypes.byref(ctypes.c_int()), 0))


def survivors(lab, name, node):
    """Cuts the power to an ext4 store, and returns the files that are whole afterwards."""
    store = lab.path / name
    with opened(store, os.O_RDONLY) as fd:
        fcntl.ioctl(fd, EXT4_IOC_SHUTDOWN, struct.pack("I", WITHOUT_FLUSHING))
    node.stop()
    lab.run(["umount", store])
    lab.run(["mount", "-o", "loop", lab.path / f"{name}.image", store])
    return sum(path.read_bytes() == b"x" * 3 * PAGE for path in store.glob("file*"))


def write_files(folder):
    for i in range(20):
        (folder / f"file{i}").write_bytes(b"x" * 3 * PAGE)


@pytest.mark.parametrize("name", ["store", "store/below"])
def test_what_syncfs_has_returned_for_survives_a_power_cut(lab, name):
    make_store(lab, "ext4", name=name)
    node = lab.node("a")
    mount = node.mount(lab.path / "store", at=lab.path / "mount")
    if tuple(map(int, os.uname().release.split(".")[:2])) < (6, 18):
        pytest.skip("FUSE passes syncfs on from Linux 6.18")
    write_files(mount / Path(name).relative_to("store"))
    lab.run(["sync", "-f", mount])
    assert survivors(lab, name, node) == 20


def test_where_syncfs_cannot_arrive_a_local_store_is_synced_unasked(lab):
    store, node = make_store(lab, "ext4"), lab.node("a")
    # Without this right there is no mount on a loop device.
    mount = node.mount(store, at=lab.path / "mount", prefix=["setpriv", "--bounding-set=-mknod"])
    write_files(mount)
    time.sleep(4)  # short of the 5 s after which ext4 would commit by itself
    assert survivors(lab, "store", node) == 20


@pytest.mark.guest
@pytest.mark.needs("automount")
def test_an_automount_map_is_served_at_a_second_path_and_never_covered(lab):
    for key in "one", "two":
        (lab.folder(f"real/{key}") / "f").write_text(key)
    (lab.path / "map").write_text("".join(f"{key} -fstype=bind :{lab.path}/real/{key}\n"
                                          for key in ("one", "two")))
    above, point = lab.folder("above"), lab.path / "above/auto"
    (lab.path / "master").write_text(f"{point} {lab.path}/map browse\n")
    lab.run(["modprobe", "autofs4"])
    lab.spawn(["automount", "--foreground", "--dont-check-daemon", lab.path / "master"],
              serves=True)
    wait_until(lambda: point.exists() and len(os.listdir(point)) == 2, "the automounter")

    for source in above, point:
        done = lab.run([program("lendfs"), "-c", "/dev/null", source], check=False)
        assert done.returncode and f"lendfs {source} {source}.cached" in done.stderr
    mount = lab.node("a").mount(above, at=lab.path / "above.cached")
    assert sorted(os.listdir(mount / "auto")) == ["one", "two"]
    assert not os.path.ismount(point / "one")
    assert [(mount / "auto" / key / "f").read_text() for key in ("one", "two")] == ["one", "two"]
    assert not (mount / "auto/three").exists()
