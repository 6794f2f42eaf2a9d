"""What a shared mapping has stored is not yet in the store, which must not be asked as if it were."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import subprocess
import time

import pytest

from harness import MIB, PAGE
from harness.faults import HANG, FaultyStore
from harness.system import PATIENCE
from scenarios.outside import node, sides  # noqa: F401 (fixtures)
from scenarios.stores import Child, fails, make_store, opened
from scenarios.stores import store  # noqa: F401 (a fixture)

# flake8: noqa: F811


@contextlib.contextmanager
def mapped(path, size=MIB):
    with opened(path) as fd:
        os.ftruncate(fd, size)
        with mmap.mmap(fd, size) as mapping:
            yield fd, mapping


@pytest.mark.parametrize("command", ["cp f copy", "tar -Scf f.tar f && tar -xOf f.tar >copy"])
@pytest.mark.parametrize("first_page", [b"", b"w" * PAGE], ids=["all hole", "part hole"])
def test_a_sparse_copy_has_what_a_mapping_stored(lab, sides, command, first_page):
    folder = sides[0]
    # Started first, since a child that inherits the descriptor flushes the file by closing it.
    copier = lab.spawn(["sh", "-ec", f"read go; {command}"], cwd=folder, stdin=subprocess.PIPE)
    (folder / "f").write_bytes(first_page)
    with mapped(folder / "f") as (_, mapping):
        mapping[MIB // 2:MIB // 2 + 5] = b"dirty"
        copier.communicate("\n", PATIENCE)
        assert (copier.returncode, (folder / "copy").read_bytes()) == (0, mapping[:])


def test_seeking_finds_what_a_mapping_stored_and_still_finds_holes(sides):
    with mapped(sides[0] / "f", 16 * MIB) as (fd, mapping):
        mapping[0] = 1
        assert 0 < os.lseek(fd, 0, os.SEEK_HOLE) < 8 * MIB
        mapping[8 * MIB] = 1
        assert 4 * MIB < os.lseek(fd, 4 * MIB, os.SEEK_DATA) <= 8 * MIB


def test_a_time_that_is_set_after_the_last_store_stays(sides):
    with mapped(sides[0] / "f") as (_, mapping):
        mapping[0] = 1
        os.utime(sides[0] / "f", (1e9, 1e9))
    assert (sides[1] / "f").stat().st_mtime == 1e9


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
@pytest.mark.parametrize("then", [fcntl.LOCK_UN, fcntl.LOCK_SH])
def test_the_next_holder_of_a_lock_sees_what_was_stored_under_it(sides, lock, then):
    with mapped(sides[0] / "f") as (fd, mapping):
        lock(fd, fcntl.LOCK_EX)
        mapping[:5] = b"dirty"
        lock(fd, then)
        assert (sides[1] / "f").read_bytes()[:5] == b"dirty"


@pytest.mark.guest
def test_a_weakened_lock_waits_for_pages_that_an_older_kernel_takes_for_written(lab):
    store = FaultyStore(lab)
    mount = store.mount(lab)

    def store_and_share():
        fd = os.open(mount / "f", os.O_RDWR | os.O_CREAT)
        os.ftruncate(fd, PAGE)
        fcntl.lockf(fd, fcntl.LOCK_EX)
        libc = ctypes.CDLL(None)  # since Python's mapping closes a descriptor as it ends
        libc.mmap.restype = ctypes.c_void_p
        address = ctypes.c_void_p(libc.mmap(None, PAGE, mmap.PROT_WRITE, mmap.MAP_SHARED, fd, 0))
        ctypes.memmove(address, b"dirty", 5)
        libc.munmap(address, PAGE)
        time.sleep(0.5)
        fcntl.lockf(fd, fcntl.LOCK_SH)  # this store's own unlock would wait for the write
        return (store.server / "f").read_bytes()[:5]

    with store.rule(HANG, "/f", "write"):
        program = Child(store_and_share)
        store.await_held()
        time.sleep(2)
        assert not program.done()
    assert program.result() == b"dirty"


def test_pages_that_a_full_store_refuses_fail_the_close_and_are_logged(lab):
    node = lab.node("a")
    mount = node.mount(make_store(lab, "tmpfs", 1))
    with fails(errno.ENOSPC), mapped(mount / "f", 2 * MIB) as (_, mapping):
        mapping[:] = b"x" * 2 * MIB
    assert f"writes to {mount}/f were lost: No space left on device" in node.log()
