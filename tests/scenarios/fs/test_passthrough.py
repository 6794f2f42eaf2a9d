"""Opens that the kernel serves from the store by itself, and whoever opens the file next.

With no pool nothing can beat the store. `test_nfs_ways.py` runs the same tests over NFS."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from harness import KIB, MIB, PAGE, content, resident_pages, wait_until
from harness.system import sanitized
from scenarios.stores import ALICE, BOB, Child, as_user, elsewhere, fails, libc, lock_record
from scenarios.stores import make_store, meanwhile, opened
from scenarios.ways import await_release, counting_opens, needs_passthrough, read_through

pytestmark = [pytest.mark.root, needs_passthrough]

SIZE = 2 * MIB
TICK = 0.02  # longer than a store's timestamps take to move


class Streams:
    """A folder of the store, in which this program has shown that it reads files through."""

    def __init__(self, lab, node, store, remote):
        self.lab, self.node, self.remote = lab, node, remote
        self.behind = Path(tempfile.mkdtemp(dir=store))
        self.behind.chmod(0o777)
        self.path = node.mountpoint / self.behind.name
        read_through(first := self.add("first"))
        await_release(node, first)

    def add(self, name, mode=0o666):
        self.lab.make_file(self.behind / name, SIZE).chmod(mode)
        return self.path / name

    def hold(self, path):
        """Gives a descriptor that passes through."""
        for _ in range(2):
            with counting_opens(self.node) as opens:
                fd = os.open(path, os.O_RDONLY)
            if opens == {"passthrough": 1}:
                return os.fdopen(fd, "rb", buffering=0)
            os.close(fd)  # it was the one in so many that is measured
            await_release(self.node, path)
        raise AssertionError(f"not passed through: {opens}")


@pytest.fixture(scope="module", params=["local", "never", "remote"])
def mounted(request, module_lab):
    lab, kind = module_lab, request.param
    store = served = make_store(lab, "ext4", 256, name=f"store-{kind}")
    if kind == "remote":
        served = lab.bindfs(store, lab.path / "served")
    node = lab.node(kind)
    node.mount(served, lab.path / f"mount-{kind}",
               outside_changes="never" if kind == "never" else "check")
    yield node, store, kind == "remote"
    node.close()
    lab.members.remove(node)  # or the next would wait a while for it, as for a pool


@pytest.fixture
def streams(module_lab, mounted):
    return Streams(module_lab, *mounted)


def map_without_descriptor(path):
    """Python's own mappings keep a copy of it."""
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
    with opened(path, os.O_RDWR) as fd:
        address = libc.mmap(None, SIZE, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, fd, 0)
    return (ctypes.c_char * SIZE).from_address(address)


def test_streams_and_mappings_pass_through_and_are_not_counted_as_reads(streams):
    path = streams.add("f")
    with streams.hold(path) as file:
        before = streams.node.stats()["reads"]
        assert file.read() == (streams.behind / "f").read_bytes()
        with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view:
            assert view[-PAGE:] == content(path, SIZE - PAGE, PAGE)
        after = streams.node.stats()["reads"]
    assert [after[name] - before[name] for name in ("peer_hits", "backing")] == [0, 0]


SECOND_OPENS = [
    os.O_RDONLY, os.O_RDONLY | os.O_DIRECT, os.O_WRONLY, os.O_RDWR, os.O_RDWR | os.O_DIRECT,
    os.O_RDWR | os.O_CREAT, os.O_WRONLY | os.O_APPEND, os.O_RDWR | os.O_APPEND,
    os.O_WRONLY | os.O_APPEND | os.O_DIRECT, os.O_WRONLY | os.O_TRUNC,
]


def use_as_second(path, flags):
    """Returns whether it wrote a page."""
    with opened(path, flags) as fd, mmap.mmap(-1, PAGE) as aligned:
        if flags & os.O_ACCMODE != os.O_WRONLY:
            assert os.preadv(fd, [aligned], PAGE) == PAGE
            assert aligned[:] == content(path, PAGE, PAGE)
        aligned[:] = b"w" * PAGE
        return flags & os.O_ACCMODE != os.O_RDONLY and os.write(fd, aligned)


def test_any_second_opener_succeeds_and_the_first_sees_what_it_writes(streams):
    # A local store takes no notice of the user. A server's other user gets a new inode, whatever
    # the flags.
    cases = [(0 if streams.remote else BOB, flags) for flags in SECOND_OPENS]
    if streams.remote:
        cases += [(BOB, os.O_RDONLY), (BOB, os.O_RDWR | os.O_CREAT | os.O_APPEND)]
    for user, flags in cases:
        path = streams.add(f"{user}-{flags:#o}")
        behind = streams.behind / path.name
        with streams.hold(path) as first:
            first.read(2 * PAGE)
            if as_user(user, lambda: use_as_second(path, flags)):
                at = SIZE if flags & os.O_APPEND else 0
                assert os.pread(first.fileno(), PAGE, at) == b"w" * PAGE, path
            assert os.fstat(first.fileno()).st_size == behind.stat().st_size, path
            assert read_through(path) == behind.read_bytes(), path


def test_each_opener_has_its_own_rights_and_no_others(streams):
    path, behind = streams.add("f", 0o600), streams.behind / "f"
    os.chown(behind, ALICE, ALICE)
    ready, go = os.pipe(), os.pipe()

    def alice():
        with open(path, "rb", buffering=0):
            os.write(ready[1], b".")
            os.read(go[0], 1)

    def start_alice():
        with counting_opens(streams.node) as opens:
            child = Child(alice, ALICE)
            os.read(ready[0], 1)
        return child, opens

    def bob():
        with opened(path, os.O_RDWR) as fd, mmap.mmap(fd, 0) as view:
            view[:3] = b"bob"
            view.flush()
            return os.pread(fd, 3, 0)

    first, opens = start_alice()
    if opens["cached"]:  # it was the one in so many that is measured
        os.write(go[1], b".")
        first.result()
        await_release(streams.node, path)
        first, opens = start_alice()
    try:
        assert opens == {"passthrough": 1}
        with fails(errno.EACCES):
            as_user(BOB, bob)
        os.chown(behind if streams.remote else path, BOB, BOB)  # so Alice could not open it now
        wait_until(lambda: path.stat().st_uid == BOB, "the new owner to show")
        assert as_user(BOB, bob) == behind.read_bytes()[:3] == b"bob"
        with fails(errno.EACCES):
            as_user(ALICE, lambda: read_through(path))
    finally:
        os.write(go[1], b".")
        first.result()
        for fd in *ready, *go:
            os.close(fd)


def test_a_program_that_is_being_streamed_can_be_run(streams):
    shutil.copy("/bin/true", streams.behind / "true")
    os.truncate(streams.behind / "true", SIZE)
    with streams.hold(streams.path / "true"):
        subprocess.run([streams.path / "true"], check=True)


def test_a_mapping_that_outlives_its_handle_is_seen_by_every_later_open(streams):
    path = streams.add("f")
    with streams.hold(path):
        view = map_without_descriptor(path)
    try:
        for i in range(4):  # only the first store to a page moves the stamp
            await_release(streams.node, path)
            view[0] = view[SIZE - 1] = bytes([i])
            for flags in os.O_RDONLY, os.O_RDWR:
                with opened(path, flags) as fd, mmap.mmap(fd, 0, prot=mmap.PROT_READ) as other:
                    assert os.pread(fd, 1, 0)[0] == other[SIZE - 1] == i
            time.sleep(TICK)
        view[0] = b"z"
    finally:
        libc.munmap(view, ctypes.c_size_t(SIZE))
    await_release(streams.node, path)
    with counting_opens(streams.node) as opens:
        assert read_through(path)[:1] == b"z"
    assert streams.remote or not opens["passthrough"]


def test_opens_of_all_kinds_race_with_late_releases(streams):
    paths = [streams.add(f"f{i}") for i in range(2)]

    def opener(flags):
        def open_each():
            for path in paths:
                with opened(path, flags) as fd:
                    assert flags or os.pread(fd, SIZE, 0)[-8:] == content(path, SIZE - 8, 8)
                    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            time.sleep(0.001)
        return open_each

    with counting_opens(streams.node) as opens:
        with meanwhile([opener(os.O_RDONLY), opener(os.O_WRONLY)], 0.3), \
                meanwhile([opener(os.O_RDONLY)], 0.3, BOB):
            pass
    assert opens["passthrough"] and opens["cached"]


def test_replacing_truncating_and_locking_mean_what_they_did(streams):
    path, new = streams.add("f"), streams.add("new")
    with streams.hold(path) as first:
        fcntl.flock(first, fcntl.LOCK_SH)
        fcntl.lockf(first, fcntl.LOCK_SH, PAGE)

        def contend():
            with opened(path, os.O_RDWR) as fd:
                with fails(errno.EAGAIN, errno.EACCES):
                    fcntl.fcntl(fd, fcntl.F_SETLK, lock_record(fcntl.F_WRLCK, 0, 1))
                with fails(errno.EAGAIN):
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)

        elsewhere(contend)
        as_user(BOB, contend)
        os.truncate(path, 64 * KIB)
        assert first.read() == content(path, 0, 64 * KIB)
        new.rename(path)
        assert read_through(path)[:PAGE] == content(new, 0, PAGE)
        assert os.pread(first.fileno(), PAGE, 0) == content(path, 0, PAGE)


def test_a_process_does_not_meet_its_own_lock_after_another_user_s_open(streams):
    path = streams.add("f")

    def lock(fd):
        fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def contend():
        with opened(path, os.O_WRONLY) as fd:
            lock(fd)

    with streams.hold(path) as first:
        fcntl.lockf(first, fcntl.LOCK_SH)
        with fails(errno.EAGAIN, errno.EACCES):
            as_user(BOB, contend)
        with opened(path, os.O_WRONLY) as second:
            lock(second)
        as_user(BOB, contend)  # any close ends all of a process's locks


def test_a_change_behind_the_mount_is_seen_at_the_next_open(streams):
    if streams.node.name == "never":
        pytest.skip("it was promised none")
    path = streams.add("f")
    with streams.hold(path):
        for size in SIZE + 5, SIZE - 5:
            time.sleep(TICK)
            (streams.behind / "f").write_bytes(bytes([size % 251]) * size)
            with open(path, "rb") as second:
                assert os.fstat(second.fileno()).st_size == size
                assert second.read() == bytes([size % 251]) * size


def test_a_cached_file_stays_cached_and_a_random_reader_is_not_passed_through(streams):
    path, scattered = streams.add("f"), streams.path / "scattered"
    time.sleep(0.06)  # what is read within a clock tick of a change is rightly not kept
    with opened(path, os.O_WRONLY):
        read_through(path)  # cached, because of the writer
    await_release(streams.node, path)
    with counting_opens(streams.node) as opens:
        read_through(path)
    assert opens == {"cached": 1} and resident_pages(path) == SIZE // PAGE

    scattered.touch()
    os.truncate(scattered, 64 * MIB)
    with counting_opens(streams.node) as opens:
        for _ in range(2):
            await_release(streams.node, scattered)
            streams.lab.read(scattered, pattern="random", ops=1200, zeros=True)
    assert not opens["passthrough"]


def test_the_store_s_file_is_let_go_of_after_the_last_close(lab):
    store = make_store(lab, "ext4")
    node = lab.node("node")
    node.mount(store, lab.path / "mount")
    streams = Streams(lab, node, store, False)
    free = os.statvfs(store).f_bfree
    path = streams.add("f")
    with streams.hold(path), open(path, "rb"):
        path.unlink()
    wait_until(lambda: os.statvfs(store).f_bfree >= free, "the file's blocks to be freed")


def test_a_retired_inode_finds_its_file_without_a_name_or_a_handle_s_descriptor(lab):
    store, node = make_store(lab, "ext4"), lab.node("node")
    node.mount(lab.bindfs(store, lab.path / "served"), lab.path / "mount", outside_changes="never")
    streams = Streams(lab, node, store, True)
    path = streams.add("f")
    with streams.hold(path) as first, open(path, "rb") as second:  # not opened in the store
        first.close()
        await_release(node, path)
        as_user(BOB, lambda: open(path, "rb").close())
        os.fchmod(second.fileno(), 0o600)
    assert (streams.behind / "f").stat().st_mode & 0o777 == 0o600


def test_the_pool_comes_back_to_a_file_only_when_its_writable_mapping_has_gone(lab):
    store, (node, lender) = make_store(lab, "ext4"), lab.nodes("node", "lender")
    node.mount(store, lab.path / "mount")
    streams = Streams(lab, node, store, False)

    def passes():
        read_through(probe := streams.add(f"probe{node.count('opens.cached')}"))
        probe.unlink()
        return node.count("opens.passthrough")

    wait_until(passes, "the pool to be given up on")
    path = streams.add("f")
    with streams.hold(path):
        view = map_without_descriptor(path)

    def read_afresh():
        await_release(node, path)
        with opened(path, os.O_RDONLY) as fd:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        return read_through(path)

    try:
        lender.lend("32M")
        node.wait_for(lender)
        for i in range(3):  # only the first store to a page moves the stamp
            view[0] = view[SIZE - 1] = bytes([i])
            time.sleep(3 * TICK)
            with counting_opens(node) as opens:
                assert read_afresh()[::SIZE - 1] == bytes([i, i])
            assert opens == {"passthrough": 2}
        assert not node.pooled()
        view[0] = b"z"
    finally:
        libc.munmap(view, ctypes.c_size_t(SIZE))

    def hits():
        assert read_afresh()[:1] == b"z"
        return node.count("reads.peer_hits")

    wait_until(hits, "the file to come from the pool")


def test_files_that_pass_through_at_once_are_bounded_by_the_daemon_s_memory(lab):
    if sanitized():
        pytest.skip("a sanitized daemon does not fit the cap")
    store, node = make_store(lab, "ext4"), lab.node("node")
    node.mount(store, lab.path / "mount", cap=lab.cap(32))
    streams = Streams(lab, node, store, False)
    paths = [streams.path / f"f{i}" for i in range(140)]
    for path in paths:
        with open(streams.behind / path.name, "wb") as file:
            file.truncate(SIZE)
    with contextlib.ExitStack() as held, counting_opens(node) as opens:
        for path in paths:
            held.enter_context(opened(path, os.O_RDONLY))
    assert opens == {"passthrough": 128, "cached": 12}
    await_release(node, *paths)
    streams.hold(streams.add("later")).close()


def test_stores_by_a_mapping_that_outlives_its_handle_are_synced(lab):
    store, node = make_store(lab, "ext4"), lab.node("node")
    # Without this right syncfs cannot arrive, and a changed store is synced unasked.
    node.mount(store, lab.path / "mount", prefix=["setpriv", "--bounding-set=-mknod"])
    streams = Streams(lab, node, store, False)
    path = streams.add("f")
    with streams.hold(path):
        view = map_without_descriptor(path)
    try:
        await_release(node, path)
        for mark in os.urandom(16), os.urandom(16):
            view[:16] = mark
            with open(lab.path / "store.image", "rb") as image, \
                    mmap.mmap(image.fileno(), 0, prot=mmap.PROT_READ) as disk:
                # Left alone, the kernel would write it back after 30 s.
                wait_until(lambda: disk.find(mark) >= 0, "the store to be synced", 20)
    finally:
        libc.munmap(view, ctypes.c_size_t(SIZE))


def test_an_overlay_goes_on_top_and_a_stacked_store_is_read_by_lendfs(lab):
    def overlay(lower, name):
        top, upper, work = (lab.folder(f"{name}-{part}") for part in ("top", "upper", "work"))
        lab.run(["mount", "-t", "overlay", "-o",
                 f"lowerdir={lower},upperdir={upper},workdir={work}", "overlay", top])
        return top

    store = make_store(lab, "ext4")
    files = [lab.make_file(store / f"f{i}", SIZE) for i in range(4)]
    below = lab.node("below")
    top = overlay(below.mount(store, lab.path / "mount"), "on")
    try:
        lab.read([top / file.name for file in files], whole=True, block=MIB)
        assert below.count("opens.passthrough")
    finally:
        lab.run(["umount", top])
    below.close()
    lab.members.remove(below)

    above = lab.node("above")
    root = above.mount(overlay(store, "under"), lab.path / "mount")
    lab.read([root / file.name for file in files], whole=True, block=MIB)
    assert not above.count("opens.passthrough")
