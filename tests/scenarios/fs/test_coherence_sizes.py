"""A file that grows or shrinks behind the mount is read to its true end, and no further."""

import concurrent.futures
import ctypes
import errno
import fcntl
import mmap
import multiprocessing
import os
import time

import pytest

from harness import MIB, PAGE, drop_cache, wait_until
from scenarios.outside import AT_EMPTY_PATH, AT_STATX_FORCE_SYNC, SETTLING, STATX_SIZE
from scenarios.outside import pages_read, settled_file, stat_afresh
from scenarios.outside import node, sides  # noqa: F401 (fixtures)
from scenarios.stores import Child, checked, fails, libc, make_store, meanwhile, opened
from scenarios.stores import store  # noqa: F401 (a fixture)

# flake8: noqa: F811


def test_a_new_size_is_known_as_soon_as_the_file_is_open(sides):
    through, behind = settled_file(sides, b"short")
    for size in 3 * PAGE, 10, 5 * PAGE, 0, 1:
        behind.write_bytes(b"x" * size)
        with opened(through, os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b"!")
            assert os.lseek(fd, 0, os.SEEK_CUR) == size + 1
        assert through.read_bytes() == behind.read_bytes() == b"x" * size + b"!"


def test_following_a_file_that_grows_behind_the_mount_shows_no_padding(sides):
    through, behind = settled_file(sides, b"x")
    with opened(through, os.O_RDONLY) as reader, opened(behind, os.O_WRONLY | os.O_APPEND) as log:
        for size in range(2, 200):
            os.write(log, b"x")
            checked(libc.statx(reader, b"", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_SIZE,
                               ctypes.create_string_buffer(256)))
            assert os.pread(reader, PAGE, 0) == b"x" * size


def test_a_read_at_the_end_finds_growth_once_the_attributes_have_timed_out(sides):
    through, behind = settled_file(sides, b"old")
    with opened(through, os.O_RDONLY) as fd:
        behind.write_bytes(b"older")
        time.sleep(1.1)
        assert os.pread(fd, PAGE, 0) == b"older"


@pytest.mark.threads
@pytest.mark.parametrize("promise", ["lock", "open"])
@pytest.mark.parametrize("step", [1, -1])
def test_other_readers_hide_no_new_size_from_a_lock_or_an_open(sides, promise, step):
    size = 2 * PAGE
    through, behind = settled_file(sides, b"x" * size)
    with meanwhile([through.read_bytes] * 2) as going:
        with opened(through) as held, opened(behind, os.O_WRONLY | os.O_APPEND) as log:
            while going():
                size = size + step or 2 * PAGE
                os.write(log, b"x" * (size - os.fstat(log).st_size))
                os.ftruncate(log, size)
                if promise == "open":
                    with opened(through, os.O_RDONLY) as fd:
                        found = os.pread(fd, size + 1, 0)
                else:
                    fcntl.flock(held, fcntl.LOCK_EX)
                    found = os.pread(held, size + 1, 0)
                assert (len(found), found.count(b"x")) == (size, size)


def grow_and_cut(behind, fd, grown):
    """Takes a lock on `fd` after each step, and returns the final size."""
    for size in grown, 2 * PAGE + 1:
        os.truncate(behind, size)
        fcntl.flock(fd, fcntl.LOCK_EX)
    return size


def test_a_read_under_a_lock_ends_where_the_file_was_cut(sides):
    through, behind = settled_file(sides, b"x")
    with opened(through, os.O_RDONLY) as fd:
        for _ in range(100):
            size = grow_and_cut(behind, fd, 16 * PAGE)
            assert len(os.pread(fd, 8 * PAGE, 0)) == size


def test_reads_ahead_of_a_cut_do_not_move_the_end(sides):
    through, behind = settled_file(sides, b"x")
    with opened(through, os.O_RDONLY) as fd:
        for _ in range(50):
            size = grow_and_cut(behind, fd, 8 * MIB)
            os.posix_fadvise(fd, MIB, MIB, os.POSIX_FADV_WILLNEED)
            os.posix_fadvise(fd, 0, MIB, os.POSIX_FADV_WILLNEED)
            assert os.pread(fd, 2 * PAGE, 64 * PAGE) == b""
            assert len(os.pread(fd, 8 * PAGE, 0)) == size


def test_a_read_in_the_middle_of_a_rewrite_leaves_the_file_no_shorter(sides):
    through, behind = settled_file(sides, b"o" * PAGE)
    with opened(through, os.O_RDONLY) as other:
        drop_cache(through)
        os.fstat(other)
        os.truncate(behind, 0)
        os.pread(other, 1, 0)
        behind.write_bytes(b"n" * PAGE)
        with opened(through, os.O_RDONLY) as fd, opened(sides[1] / "copy") as copy:
            assert os.sendfile(copy, fd, 0, PAGE) == PAGE  # which asks for no attributes


def test_growth_by_four_gibibytes_is_known_at_the_first_open(sides):
    through, behind = (side / "f" for side in sides)
    behind.touch()
    through.stat()
    os.truncate(behind, 1 << 32)
    with opened(through, os.O_RDONLY) as fd:
        assert os.fstat(fd).st_size == 1 << 32


@pytest.mark.threads
def test_watchers_hide_no_new_size_from_the_first_open(sides):
    through, behind = sides
    newest = multiprocessing.RawValue("i")
    with meanwhile([lambda: stat_afresh(through / str(newest.value))] * 3) as going:
        while going():
            with opened(behind / str(newest.value + 1)) as fd:
                newest.value += 1
                time.sleep(0.0003)
                os.write(fd, b"new")
            assert (through / str(newest.value)).read_bytes() == b"new"


@pytest.mark.threads
def test_attributes_that_the_store_has_cached_hide_no_change_from_a_lock(lab):
    behind = lab.folder("data") / "f"
    behind.touch()
    store = lab.bindfs(behind.parent, lab.path / "store", options=[
        "--multithreaded", "-o", "attr_timeout=60,entry_timeout=60,direct_io"])
    through = lab.node("a").mount(store, at=lab.path / "mount") / "f"
    with opened(through, os.O_RDONLY) as fd, opened(behind, os.O_WRONLY | os.O_APPEND) as log:
        with meanwhile([lambda: stat_afresh(through)] * 3) as going:
            while going():
                os.write(log, b"x")
                fcntl.flock(fd, fcntl.LOCK_EX)
                assert os.pread(fd, MIB, 0).count(b"x") == os.fstat(log).st_size


def test_a_size_that_stat_found_first_costs_the_cache_only_once(sides, node):
    through, behind = settled_file(sides, b"o" * 8 * PAGE)
    with opened(through) as fd:
        behind.write_bytes(b"n" * 4 * PAGE)
        fcntl.flock(fd, fcntl.LOCK_EX)
        assert os.fstat(fd).st_size == len(os.pread(fd, MIB, 0)) == 4 * PAGE
    time.sleep(SETTLING)
    through.read_bytes()
    before = pages_read(node)
    assert through.read_bytes() == b"n" * 4 * PAGE
    assert pages_read(node) == before


def test_appends_go_to_the_real_end(sides):
    through, behind = (side / "log" for side in sides)
    with opened(through, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as ours:
        with opened(behind, os.O_WRONLY | os.O_APPEND) as theirs:
            for _ in range(5):
                os.write(ours, b"o" * PAGE)
                os.write(theirs, b"t" * PAGE)
    assert through.read_bytes() == behind.read_bytes() == (b"o" * PAGE + b"t" * PAGE) * 5


def read_in_parts(fd, parts, part=16 * PAGE):
    with concurrent.futures.ThreadPoolExecutor(parts) as threads:
        return b"".join(threads.map(lambda i: os.pread(fd, part, i * part), range(parts)))


@pytest.mark.threads
@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_threads_that_read_under_a_lock_see_no_zeros_past_a_cut(sides, lock):
    through, behind = settled_file(sides, b"x")
    with opened(through, os.O_RDONLY) as fd, opened(behind) as outside:
        for size in [64 * PAGE, 5000] * 100:
            os.pwrite(outside, b"x" * size, 0)
            os.ftruncate(outside, size)
            lock(fd, fcntl.LOCK_SH)
            assert read_in_parts(fd, 4) == b"x" * size


@pytest.mark.threads
@pytest.mark.parametrize("side", [0, 1], ids=["through the mount", "behind it"])
def test_readers_with_no_lock_see_no_zeros_while_a_file_is_cut_and_grows(sides, side):
    paths = settled_file(sides, b"x" * 64 * PAGE)

    def read():
        drop_cache(paths[0])
        assert 0 not in read_in_parts(fd, 4)

    with opened(paths[0], os.O_RDONLY) as fd, meanwhile([read] * 2) as going:
        with opened(paths[side]) as writer:
            while going():
                os.ftruncate(writer, 5000)
                time.sleep(0.002)
                os.pwrite(writer, b"x" * 60 * PAGE, 5000)


@pytest.mark.threads
def test_a_cut_reaches_the_kernel_past_a_writer_that_never_pauses(sides):
    through, behind = settled_file(sides, b"x")
    with opened(through, os.O_RDWR | os.O_APPEND) as log:
        with meanwhile([lambda: os.write(log, b"x" * 100)]) as going:
            while going():
                time.sleep(0.01)
                os.truncate(behind, 0)
                with opened(through, os.O_RDONLY) as fd:
                    assert 0 not in os.pread(fd, MIB, 0)


def test_learning_a_size_leaves_no_trace_and_keeps_no_deleted_file(sides, node):
    through, behind = settled_file(sides, b"x" * 8 * MIB)
    free = os.statvfs(behind).f_bfree
    os.truncate(behind, 4 * MIB)
    stamp = behind.stat().st_ctime_ns
    assert len(through.read_bytes()) == 4 * MIB
    assert behind.stat().st_ctime_ns == stamp
    assert os.listdir(node.mountpoint) == os.listdir(behind.parents[1])
    through.unlink()
    wait_until(lambda: os.statvfs(sides[1]).f_bfree > free + 7 * MIB // PAGE, "its space")


@pytest.mark.threads
@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR])
@pytest.mark.parametrize("size", [PAGE, 5 * MIB // 2])
def test_direct_appends_go_to_the_real_end_in_one_piece(sides, access, size):
    through, behind = (side / "log" for side in sides)
    records = [os.urandom(size) for _ in range(6)]
    with opened(through, access | os.O_CREAT | os.O_APPEND | os.O_DIRECT) as ours:
        with opened(behind, os.O_WRONLY | os.O_APPEND) as theirs, mmap.mmap(-1, size) as buffer:
            for i, record in enumerate(records):
                buffer[:] = record
                assert os.write(theirs if i % 2 else ours, buffer) == size
    assert through.read_bytes() == behind.read_bytes() == b"".join(records)
    through.unlink()


@pytest.mark.threads
def test_lines_that_are_appended_on_both_sides_stay_whole(sides):
    def append(path, letter):
        with opened(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
            for _ in range(300):
                os.write(fd, letter * 3000 + b"\n")
                time.sleep(0.0001)

    through, behind = (side / "log" for side in sides)
    for child in [Child(lambda: append(through, b"a")), Child(lambda: append(behind, b"b"))]:
        child.result()
    assert sorted(through.read_bytes().split()) == [b"a" * 3000] * 300 + [b"b" * 3000] * 300


def test_a_descriptor_that_stops_appending_writes_where_it_is_told(sides):
    through, behind = settled_file(sides, b"old")
    with opened(through, os.O_WRONLY | os.O_APPEND) as fd, opened(through, os.O_RDONLY) as reader:
        os.write(fd, b"er")
        assert os.pread(reader, PAGE, 0) == b"older"
        fcntl.fcntl(fd, fcntl.F_SETFL, 0)
        os.pwrite(fd, b"e", 0)
        assert os.pread(reader, PAGE, 0) == behind.read_bytes() == b"elder"


def test_a_direct_write_that_fills_the_store_says_so_and_cuts_off_no_one_s_bytes(lab):
    store = make_store(lab, "tmpfs", 1)
    mount = lab.node("a").mount(store, at=lab.path / "mount")
    theirs = b"t" * (MIB // 2)
    with opened(mount / "f", os.O_RDWR | os.O_CREAT | os.O_DIRECT) as fd:
        (store / "f").write_bytes(theirs)
        with fails(errno.ENOSPC):
            os.pwrite(fd, mmap.mmap(-1, MIB * 3 // 4), len(theirs))
        assert (store / "f").read_bytes()[:len(theirs)] == theirs
        os.ftruncate(fd, 1)
        assert (store / "f").read_bytes() == b"t"
