"""A file that grows or shrinks behind the mount is read to its true end, and no further."""

import ctypes
import fcntl
import multiprocessing
import os
import time

import pytest

from harness import MIB, PAGE, drop_cache
from outside import AT_EMPTY_PATH, AT_STATX_FORCE_SYNC, SETTLING, STATX_SIZE
from outside import pages_read, settled_file, stat_afresh
from outside import node, sides  # noqa: F401 (fixtures)
from stores import checked, libc, meanwhile, opened
from stores import store  # noqa: F401 (a fixture)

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
