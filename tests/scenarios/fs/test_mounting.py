"""Putting the file system on a directory, and taking it off."""

import errno
import fcntl
import mmap
import os
import shutil
from pathlib import Path

import pytest

from harness import PAGE, is_mounted, program, wait_until
from harness.system import mounts, require_fuse
from scenarios.stores import ALICE, Child, as_user, fails, make_store, opened


def refusal(lab, *arguments, prefix=()):
    require_fuse()
    before = [point for point, _ in mounts() if point.is_relative_to(lab.path)]
    config = lab.node(f"refused{len(lab.members)}").write_config()
    result = lab.run([*prefix, program("lendfs"), "-f", "-c", config, *arguments], check=False)
    assert result.returncode == 1
    assert [point for point, _ in mounts() if point.is_relative_to(lab.path)] == before
    return result.stderr


def test_what_cannot_be_mounted_is_refused_in_words(lab):
    data = lab.folder("data")
    assert "No such file" in refusal(lab, lab.path / "missing")
    assert "No such file" in refusal(lab, data, lab.path / "missing")
    assert "not a directory" in refusal(lab, lab.secret)
    assert "inside its own source" in refusal(lab, data, lab.folder("data/inner"))
    lab.node("a").mount(data)
    assert "already" in refusal(lab, data)
    assert "already" in refusal(lab, data / "inner")


@pytest.mark.root
def test_a_missing_device_is_named(lab):
    without_devices = ["unshare", "-m", "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "sh"]
    assert "/dev/fuse" in refusal(lab, lab.folder("data"), prefix=without_devices)


@pytest.mark.root
def test_a_dead_mount_is_named(lab):
    data = lab.folder("data")
    with opened("/dev/fuse", os.O_RDWR) as fd:
        lab.run(["mount", "-i", "-t", "fuse", "-o", f"fd={fd},rootmode=40000,user_id=0,group_id=0",
                 "dead", data], pass_fds=[fd])
    assert "fusermount3 -uz" in refusal(lab, data)


def test_the_mount_takes_after_the_directory_beneath_unless_told(lab):
    store = make_store(lab, "tmpfs")
    lab.run(["mount", "-o", "remount,nosuid,noexec", store])
    flags = os.ST_RDONLY | os.ST_NOSUID | os.ST_NODEV | os.ST_NOEXEC
    alike = lab.node("a").mount(store, at=lab.path / "alike")
    told = lab.node("b").mount(store, at=lab.path / "told", ro=True, nodev=True, exec=True)
    assert os.statvfs(alike).f_flag & flags == os.ST_NOSUID | os.ST_NOEXEC
    assert os.statvfs(told).f_flag & flags == os.ST_RDONLY | os.ST_NOSUID | os.ST_NODEV
    assert dict(mounts())[alike] in ("fuse.lendfs", "fuseblk.lendfs")


def test_a_comma_between_quotes_does_not_end_an_option(lab):
    mount = lab.node("a").mount(lab.folder("data"), fsname='"a,b"')
    assert f'"a,b" {mount} fuse' in Path("/proc/self/mounts").read_text()


def test_submounts_show_with_inode_numbers_of_their_own(lab):
    store = make_store(lab, "tmpfs")
    inner = make_store(lab, "tmpfs", name="store/inner")
    for folder in store, inner:
        for i in range(5):
            (folder / str(i)).write_text(folder.name)
    mount = lab.node("a").mount(store)
    paths = [mount, *mount.rglob("*")]
    assert len({path.stat().st_ino for path in paths}) == len(paths) == 12
    assert (mount / "inner" / "0").read_text() == "inner"
    with fails(errno.EXDEV):
        (mount / "0").rename(mount / "inner" / "new")
    lab.members[0].stop()


@pytest.mark.root
def test_the_mount_bound_into_its_own_source_is_a_loop_and_no_deadlock(lab):
    data = lab.folder("data")
    mount = lab.node("a").mount(data, at=lab.path / "mount")
    lab.run(["mount", "--bind", mount, lab.folder("data/again")])
    with fails(errno.ELOOP):
        (mount / "again").stat()
    assert os.listdir(mount) == ["again"]


@pytest.mark.threads
def test_the_daemon_ends_cleanly_with_files_open_mapped_and_locked(lab):
    node, data = lab.node("a"), lab.folder("data")
    (data / "f").write_bytes(bytes(PAGE))
    mount = node.mount(data)
    fd = os.open(mount / "f", os.O_RDWR)
    fcntl.lockf(fd, fcntl.LOCK_EX)
    waiter = Child(lambda: fcntl.lockf(fd, fcntl.LOCK_EX))
    with mmap.mmap(fd, 0) as mapping:
        mapping[:5] = b"dirty"
        node.stop()
        assert not is_mounted(mount)
        assert (data / "f").read_bytes()[:5] == b"dirty"
    with fails(errno.ENOTCONN, errno.ECONNABORTED):
        waiter.result()
    with fails(errno.ENOTCONN):
        os.close(fd)


def test_the_daemon_never_unmounts_what_is_beneath(lab):
    store, node = make_store(lab, "tmpfs"), lab.node("a")
    (store / "f").write_text("kept")
    with opened(node.mount(store), os.O_RDONLY):
        lab.run(["umount", "--lazy", store])
        node.stop()
    assert (store / "f").read_text() == "kept"


@pytest.mark.guest
def test_an_ordinary_user_mounts_a_directory_of_their_own(lab):
    data, node = lab.folder("data"), lab.node("a")
    for path in lab.path, data, lab.secret:
        os.chown(path, ALICE, ALICE)
    # The build may be in a folder that only its owner can enter.
    lendfs = shutil.copy(program("lendfs"), lab.path)
    passwd = lab.path / "passwd"
    passwd.write_text(f"root:x:0:0::/:/bin/sh\nalice:x:{ALICE}:{ALICE}::/:/bin/sh\n")
    lab.run(["mount", "--bind", passwd, "/etc/passwd"])
    try:
        daemon = lab.spawn(["prlimit", "--nofile=128:128", "setpriv", f"--reuid={ALICE}",
                            f"--regid={ALICE}", "--clear-groups", lendfs, "-f", "-c",
                            node.write_config(), data], cwd="/")
        wait_until(lambda: is_mounted(data) or daemon.poll() is not None, "the mount")

        def work():
            (data / "d").mkdir()
            # A read-only file stays writable to its creator, however many others are opened.
            fds = [os.open(data / "d" / str(i), os.O_RDWR | os.O_CREAT, 0o600 if i else 0o400)
                   for i in range(100)]
            for fd in fds:
                os.write(fd, b"mine")
            fcntl.lockf(fds[0], fcntl.LOCK_EX)
            return is_mounted(data), {os.pread(fd, 10, 0) for fd in fds}

        assert as_user(ALICE, work) == (True, {b"mine"})
        with fails(errno.EACCES):
            os.listdir(data)
        daemon.terminate()
        assert daemon.wait() == 0
    finally:
        lab.run(["umount", "/etc/passwd"])
    assert not is_mounted(data)
    assert ((data / "d" / "0").read_text(), (data / "d" / "0").stat().st_uid) == ("mine", ALICE)
