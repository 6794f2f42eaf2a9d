"""The namespace and attributes behave through the mount as on the bare directory."""

import errno
import os
import socket
import stat
import threading
import time

import pytest

from scenarios.stores import Child, checked, elsewhere, fails, libc, opened
from scenarios.stores import here, store, top  # noqa: F401 (fixtures)

# flake8 takes a fixture's use for a redefinition.
# flake8: noqa: F811

AT_FDCWD, AT_EMPTY_PATH, NOREPLACE, EXCHANGE = -100, 0x1000, 1, 2


def rename(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags))


def test_hard_links_share_one_inode_and_count_truly(here):
    (here / "a").write_text("one")
    number = (here / "a").stat().st_ino
    links = [here / f"link{i}" for i in range(40)]
    for link in links:
        os.link(here / "a", link)
    assert {(s.st_ino, s.st_nlink) for s in map(os.stat, links)} == {(number, 41)}
    assert {entry.inode() for entry in os.scandir(here)} == {number}

    links[0].write_text("two")
    for link in reversed(links):
        link.unlink()
    assert ((here / "a").read_text(), (here / "a").stat().st_nlink) == ("two", 1)


@pytest.mark.parametrize("how", ["unlinked", "renamed over"])
def test_an_open_file_outlives_its_name(here, how):
    (here / "f").write_text("old")
    (here / "g").write_text("other")
    with opened(here / "f") as fd, opened(here / "f", os.O_PATH) as path_fd:
        if how == "unlinked":
            (here / "f").unlink()
        else:
            (here / "g").rename(here / "f")
        os.pwrite(fd, b"er", 3)
        os.fchmod(fd, 0o640)
        assert len(os.listdir(here)) == 1
        assert (os.fstat(path_fd).st_nlink, os.fstat(fd).st_mode & 0o777) == (0, 0o640)
        with open(f"/proc/self/fd/{path_fd}") as again:
            assert again.read() == "older"


def test_a_removed_directory_is_empty_to_those_inside(here):
    (here / "d").mkdir()
    with opened(here / "d", os.O_RDONLY) as fd:
        (here / "d").rmdir()
        assert (os.listdir(fd), os.fstat(fd).st_nlink) == ([], 0)
        with fails(errno.ENOENT):
            os.mkdir("inner", dir_fd=fd)


def test_rename_flags(here):
    (here / "a").write_text("a")
    (here / "d").mkdir()
    (here / "d" / "inner").write_text("inner")
    with fails(errno.EEXIST):
        rename(here / "a", here / "d", NOREPLACE)
    rename(here / "a", here / "d", EXCHANGE)
    assert ((here / "d").read_text(), (here / "a" / "inner").read_text()) == ("a", "inner")
    rename(here / "d", here / "a" / "moved", NOREPLACE)
    assert sorted(os.listdir(here / "a")) == ["inner", "moved"]


def test_refusals_name_their_cause(here):
    (here / "d" / "e").mkdir(parents=True)
    (here / "f").touch()
    for code, action in [
        (errno.ENOTEMPTY, (here / "d").rmdir),
        (errno.EEXIST, (here / "f").mkdir),
        (errno.EISDIR, lambda: (here / "f").rename(here / "d")),
        (errno.ENOTDIR, (here / "f" / "x").stat),
        (errno.EINVAL, lambda: (here / "d").rename(here / "d" / "e" / "d")),
        (errno.ENAMETOOLONG, (here / ("n" * 256)).touch),
        (errno.ENOENT, (here / "missing").unlink),
    ]:
        with fails(code):
            action()


def test_readers_never_miss_a_file_that_is_replaced_atomically(here):
    (here / "f").write_text("0" * 100)

    def replace():
        for i in range(150):
            (here / "new").write_text(str(i % 10) * 100)
            (here / "new").rename(here / "f")

    writer = Child(replace)
    while not writer.done():
        text = (here / "f").read_text()
        assert text == text[0] * 100
        assert (here / "f").stat().st_size == 100
    writer.result()


def test_work_goes_on_inside_a_directory_that_is_being_renamed(here):
    (here / "a" / "inner").mkdir(parents=True)

    def swap():
        for _ in range(150):
            (here / "a").rename(here / "b")
            (here / "b").rename(here / "a")

    with opened(here / "a" / "inner", os.O_RDONLY) as fd:
        mover = threading.Thread(target=swap)
        mover.start()
        while mover.is_alive():
            os.close(os.open("f", os.O_CREAT | os.O_EXCL, dir_fd=fd))
            os.close(os.open("f", os.O_RDONLY, dir_fd=fd))
            os.unlink("f", dir_fd=fd)
    assert os.listdir(here / "a" / "inner") == []


def test_names_may_hold_any_bytes(here):
    names = {bytes([byte]) + b"x" for byte in range(1, 256) if byte != ord("/")} | {b"\xff" * 255}
    for name in names:
        os.mknod(bytes(here) + b"/" + name)
    assert set(os.listdir(bytes(here))) == names


def test_a_listing_survives_removals_and_rewinds(here):
    names = {f"file-{i:04}" for i in range(500)}
    for name in names:
        os.mknod(here / name)
    with opened(here, os.O_RDONLY) as fd:
        assert sorted(os.listdir(fd)) == sorted(names)
        seen = []
        for entry in os.scandir(here):
            seen.append(entry.name)
            os.unlink(entry)
        assert (sorted(seen), os.listdir(fd)) == (sorted(names), [])


def test_a_tree_may_be_deeper_than_a_path_is_long(here):
    def descend():
        os.chdir(here)
        for _ in range(300):
            os.mkdir("twenty-letters-long")
            os.chdir("twenty-letters-long")
        with open("f", "w+") as file:
            file.write("deep")
        with open("f") as file:
            return file.read()

    assert elsewhere(descend) == "deep"


def test_symbolic_links(here):
    (here / "f").write_text("target")
    (here / "absolute").symlink_to(here / "f")
    (here / "long").symlink_to("x" * 4095)
    os.link(here / "long", here / "second", follow_symlinks=False)
    os.utime(here / "long", (1, 2), follow_symlinks=False)
    os.lchown(here / "absolute", 7, 8)
    assert (here / "absolute").read_text() == "target"
    assert (os.readlink(here / "second"), (here / "second").lstat().st_mtime) == ("x" * 4095, 2)
    assert ((here / "absolute").lstat().st_uid, (here / "f").stat().st_uid) == (7, 0)


def test_special_files_work(here):
    os.mkfifo(here / "pipe")
    with opened(here / "pipe") as fd:
        os.write(fd, b"through")
        assert os.read(fd, 100) == b"through"

    os.mknod(here / "zero", stat.S_IFCHR | 0o444, os.makedev(1, 5))
    with opened(here / "zero", os.O_RDONLY) as fd:
        assert os.read(fd, 3) == bytes(3)

    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        server.bind(str(here / "socket"))
        server.listen()
        client.connect(str(here / "socket"))
    assert (here / "socket").is_socket()


def test_a_file_made_without_a_name_can_be_given_one(here):
    try:
        fd = os.open(here, os.O_TMPFILE | os.O_RDWR, 0o600)
    except OSError as error:
        if error.errno == errno.EOPNOTSUPP and os.uname().release.split(".")[0] < "6":
            pytest.skip("FUSE has O_TMPFILE from Linux 6.1 on")
        raise
    os.write(fd, b"whole")
    assert os.listdir(here) == []
    checked(libc.linkat(fd, b"", AT_FDCWD, bytes(here / "f"), AT_EMPTY_PATH))
    os.close(fd)
    assert ((here / "f").read_text(), (here / "f").stat().st_nlink) == ("whole", 1)


def test_times_keep_their_nanoseconds_and_follow_changes(here):
    (here / "f").touch()
    for times in (1_000_000_001, 4_000_000_000_123_456_789), (-10**9, -5 * 10**8):
        os.utime(here / "f", ns=times)
        assert ((here / "f").stat().st_atime_ns, (here / "f").stat().st_mtime_ns) == times
    with opened(here / "f") as fd:
        for change in lambda: os.write(fd, b"x"), lambda: os.ftruncate(fd, 1):
            os.utime(fd, (1, 1))
            change()
            assert os.fstat(fd).st_mtime > time.time() - 600


def test_extended_attributes(here):
    (here / "f").touch()
    # Of the namespaces, only this one is on every kernel's tmpfs.
    os.setxattr(here / "f", "trusted.a", b"\0binary\xff")
    os.setxattr(here / "f", "trusted.empty", b"")
    with fails(errno.EEXIST):
        os.setxattr(here / "f", "trusted.a", b"", os.XATTR_CREATE)
    with fails(errno.ENODATA):
        os.setxattr(here / "f", "trusted.b", b"", os.XATTR_REPLACE)
    with fails(errno.ERANGE):
        checked(libc.getxattr(bytes(here / "f"), b"trusted.a", bytes(2), 2))
    assert os.getxattr(here / "f", "trusted.a") == b"\0binary\xff"
    os.removexattr(here / "f", "trusted.a")
    assert [name for name in os.listxattr(here / "f") if "trusted" in name] == ["trusted.empty"]


def test_statfs_describes_the_store(here, store):
    def fixed(path):
        found = os.statvfs(path)
        return found.f_bsize, found.f_frsize, found.f_blocks, found.f_namemax, found.f_flag & 15

    assert fixed(here) == fixed(store)
