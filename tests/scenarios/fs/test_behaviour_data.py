"""A file's bytes and locks behave through the mount as on the bare directory."""

import errno
import fcntl
import mmap
import os
import random
import signal
import struct
from ctypes import c_int64

import pytest

from harness import MIB, PAGE, drop_cache, wait_until
from scenarios.stores import Child, checked, elsewhere, fails, libc, lock_record, opened
from scenarios.stores import here, store, top  # noqa: F401 (fixtures)

# flake8: noqa: F811

KEEP_SIZE, PUNCH_HOLE = 1, 2
TIB = 1 << 40


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate64(fd, mode, c_int64(offset), c_int64(length)))


def test_a_mix_of_changes_matches_a_model(here):
    chance = random.Random(1)
    model = bytearray()

    def grow(size):
        model.extend(bytes(max(0, size - len(model))))

    with opened(here / "f") as fd:
        for _ in range(400):
            offset, length = chance.randrange(40 * PAGE), chance.randrange(1, 5 * PAGE)
            data, end = chance.randbytes(length), offset + length
            action = chance.choice(["write", "write", "map", "truncate", "punch", "extend", "drop"])
            if action == "write":
                os.pwrite(fd, data, offset)
            elif action == "map" and end <= len(model):
                with mmap.mmap(fd, 0) as mapping:
                    mapping[offset:end] = data
            elif action == "punch" and end <= len(model):
                fallocate(fd, PUNCH_HOLE | KEEP_SIZE, offset, length)
                data = bytes(length)
            else:
                data = None
            if data:
                grow(end)
                model[offset:end] = data
            elif action == "truncate":
                os.ftruncate(fd, offset)
                grow(offset)
                del model[offset:]
            elif action == "extend":
                fallocate(fd, 0, offset, length)
                grow(end)
            elif action == "drop":
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            assert (here / "f").read_bytes() == model


def test_appends_from_several_processes_do_not_collide(here):
    def appender(letter):
        with opened(here / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
            for _ in range(100):
                os.write(fd, letter * 99 + b"\n")

    letters = [b"a", b"b", b"c", b"d"]
    for child in [Child(lambda: appender(letter)) for letter in letters]:
        child.result()
    expected = [letter * 99 for letter in letters for _ in range(100)]
    assert sorted((here / "log").read_bytes().splitlines()) == expected


def test_a_mapping_of_a_file_opened_to_append_writes_in_place(here):
    (here / "f").write_bytes(b"a" * 2 * PAGE)
    with opened(here / "f", os.O_RDWR | os.O_APPEND) as fd:
        mapping = mmap.mmap(fd, 0)
    mapping[:3] = b"new"
    mapping.close()
    drop_cache(here / "f")
    assert (here / "f").read_bytes() == b"new" + b"a" * (2 * PAGE - 3)


def test_direct_and_buffered_access_agree(here):
    data = random.Random(2).randbytes(3 * MIB)
    (here / "f").write_bytes(b"x" * len(data))
    try:
        fd = os.open(here / "f", os.O_RDWR | os.O_DIRECT)
    except OSError:
        pytest.skip("this kernel's tmpfs refuses O_DIRECT")
    with mmap.mmap(-1, len(data)) as aligned:
        aligned[:] = data
        assert os.pwrite(fd, aligned, 0) == len(data)
        assert (here / "f").read_bytes() == data
        (here / "f").write_bytes(data[::-1][:-100])
        assert os.preadv(fd, [aligned], 0) == len(data) - 100
        assert aligned[:-100] == data[::-1][:-100]
    os.close(fd)
    (here / "f").unlink()


def test_holes_and_offsets_of_many_terabytes(here):
    with opened(here / "sparse") as fd:
        os.pwrite(fd, b"near", 0)
        os.pwrite(fd, b"far", 15 * TIB)
        drop_cache(here / "sparse")
        assert os.pread(fd, 10, 15 * TIB - 2) == b"\0\0far"
        assert os.lseek(fd, 0, os.SEEK_HOLE) == PAGE
        assert os.lseek(fd, PAGE, os.SEEK_DATA) == 15 * TIB
        with fails(errno.ENXIO):
            os.lseek(fd, 16 * TIB, os.SEEK_DATA)
        assert os.fstat(fd).st_blocks < 100


def test_space_can_be_reserved_beyond_the_end(here):
    with opened(here / "f") as fd:
        fallocate(fd, KEEP_SIZE, 0, MIB)
        assert os.fstat(fd).st_size == 0
        assert os.fstat(fd).st_blocks * 512 >= MIB


def test_copy_file_range_replaces_cached_bytes(here):
    data = random.Random(3).randbytes(5 * MIB + 7)
    (here / "from").write_bytes(data)
    (here / "to").write_bytes(b"x" * MIB)
    with opened(here / "from", os.O_RDONLY) as source, opened(here / "to") as target:
        assert os.copy_file_range(source, target, 1 << 40, 3, 100) == len(data) - 3
    assert (here / "to").read_bytes() == b"x" * 100 + data[3:]
    for name in "from", "to":
        (here / name).unlink()


def try_lock(path, take):
    """Whether another process could take the lock."""
    def attempt():
        with opened(path) as fd:
            try:
                take(fd)
            except BlockingIOError:
                return False
            return True

    return elsewhere(attempt)


def can_lock(path, start=0, length=0, kind=fcntl.LOCK_EX):
    return try_lock(path, lambda fd: fcntl.lockf(fd, kind | fcntl.LOCK_NB, length, start))


def test_record_locks_split_merge_and_name_their_holder(here):
    with opened(here / "f") as fd:
        fcntl.lockf(fd, fcntl.LOCK_EX, 100, 0)
        fcntl.lockf(fd, fcntl.LOCK_UN, 10, 40)
        fcntl.lockf(fd, fcntl.LOCK_SH, 10, 90)
        assert [can_lock(here / "f", at, 1) for at in (39, 40, 49, 50, 90, 100)] == \
            [False, True, True, False, False, True]
        assert can_lock(here / "f", 90, 10, fcntl.LOCK_SH)
        found = elsewhere(lambda: fcntl.fcntl(fd, fcntl.F_GETLK, lock_record(fcntl.F_RDLCK, 45)))
        assert struct.unpack("hhqqi4x", found) == (fcntl.F_WRLCK, 0, 50, 40, os.getpid())


def test_closing_any_descriptor_releases_a_process_s_record_locks(here):
    (here / "f").touch()
    with opened(here / "f", os.O_RDONLY) as reading, opened(here / "f") as writing:
        fcntl.lockf(reading, fcntl.LOCK_SH, 1, 0)
        fcntl.lockf(writing, fcntl.LOCK_EX, 1, 1)
        assert not can_lock(here / "f", 0, 1) and not can_lock(here / "f", 1, 1)
        os.close(os.open(here / "f", os.O_RDONLY))
        assert can_lock(here / "f")


@pytest.mark.parametrize("take", [
    lambda fd: fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB),
    lambda fd: fcntl.fcntl(fd, fcntl.F_OFD_SETLK, lock_record(fcntl.F_WRLCK)),
], ids=["flock", "open file description"])
def test_an_open_file_s_lock_goes_with_its_last_descriptor(here, take):
    with opened(here / "f") as fd:
        take(fd)
        os.close(os.dup(fd))
        assert not try_lock(here / "f", take)
    with opened(here / "f") as fd:
        take(fd)


def test_a_signal_ends_the_wait_for_a_lock(here):
    def wait():
        def interrupt(*_):
            raise KeyError

        signal.signal(signal.SIGALRM, interrupt)
        with opened(here / "f") as fd:
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            fcntl.lockf(fd, fcntl.LOCK_EX)

    with opened(here / "f") as fd:
        fcntl.lockf(fd, fcntl.LOCK_EX)
        with pytest.raises(KeyError):
            elsewhere(wait)
    assert can_lock(here / "f")


def test_a_deadlock_is_refused_to_one_side(here):
    def cross(fd, mine, theirs):
        fcntl.lockf(fd, fcntl.LOCK_EX, 1, mine)
        wait_until(lambda: not can_lock_here(fd, theirs))
        try:
            fcntl.lockf(fd, fcntl.LOCK_EX, 1, theirs)
        except OSError as error:
            return error.errno
        return 0

    def can_lock_here(fd, at):
        found = fcntl.fcntl(fd, fcntl.F_GETLK, lock_record(fcntl.F_WRLCK, at, 1))
        return struct.unpack_from("h", found)[0] == fcntl.F_UNLCK

    with opened(here / "f") as fd:
        children = [Child(lambda: cross(fd, 0, 1)), Child(lambda: cross(fd, 1, 0))]
        assert sorted(child.result() for child in children) == [0, errno.EDEADLK]
