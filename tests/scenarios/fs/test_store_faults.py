"""The backing store fails, or the daemon runs short of memory or descriptors."""

import contextlib
import errno
import fcntl
import os
import resource
import struct
import subprocess

import pytest

from harness import MIB, PAGE, content, drop_cache, program, wait_until
from harness.system import require_fuse, sanitized
from scenarios.stores import ALICE, Child, as_user, elsewhere, fails, forget, make_store
from scenarios.stores import open_descriptors, opened

# The full size is LENDFS_WALK_ENTRIES=1000000, of which a tenth are read.
WALK_ENTRIES = int(os.environ.get("LENDFS_WALK_ENTRIES", 10000))
FEW_DESCRIPTORS = ["prlimit", "--nofile=1024:1024"]

LOOP_SET_STATUS64, LOOP_GET_STATUS64, SIZE_LIMIT_OFFSET = 0x4C04, 0x4C05, 32


@contextlib.contextmanager
def broken(lab, store):
    """Cuts the store's device short, so that reads and writes of files fail."""
    def limit(size):
        status = bytearray(232)
        fcntl.ioctl(device, LOOP_GET_STATUS64, status)
        struct.pack_into("Q", status, SIZE_LIMIT_OFFSET, size)
        fcntl.ioctl(device, LOOP_SET_STATUS64, status)

    name = lab.run(["findmnt", "-no", "SOURCE", "--mountpoint", store]).stdout.strip()
    with opened(name, os.O_RDWR) as device:
        limit(8 * MIB)
        yield
        limit(0)


@pytest.fixture
def fragile(lab):
    """A store whose metadata lies in its first 8 MiB, and whose new files' data does not."""
    store = make_store(lab, "ext4", features=["-O", "^has_journal", "-e", "continue"])
    lab.make_file(store / "padding", 16 * MIB)
    return store, lab.node("a").mount(store, at=lab.path / "mount")


def test_a_read_error_reaches_the_program_and_is_not_cached(lab, fragile):
    store, mount = fragile
    lab.make_file(store / "f", 4 * MIB)
    with opened(mount / "f", os.O_RDONLY) as fd:
        with broken(lab, store), fails(errno.EIO):
            os.pread(fd, PAGE, MIB)
        assert os.pread(fd, PAGE, MIB) == content(store / "f", MIB, PAGE)
    lab.read(mount / "f")


@pytest.mark.parametrize("found_by", ["fsync", "writeback"])
def test_a_lost_write_fails_the_next_fsync_and_leaves_the_cache(lab, fragile, found_by):
    store, mount = fragile
    lab.make_file(store / "f", 4 * MIB)
    with broken(lab, store):
        with opened(mount / "f") as fd:
            os.pwrite(fd, b"x" * (2 * MIB if found_by == "writeback" else PAGE), MIB)
        if found_by == "writeback":
            def gone():
                with contextlib.suppress(OSError), opened(mount / "f", os.O_RDONLY) as fd:
                    return not os.pread(fd, 1, MIB)
                return True

            wait_until(gone, "the daemon to find that the write was lost")
        with opened(mount / "f") as fd, fails(errno.EIO):
            os.fsync(fd)
    lab.read(mount / "f")


@pytest.mark.parametrize("kind", ["ext4", "tmpfs"])
def test_a_full_store_refuses_writes_and_recovers(lab, kind):
    store = make_store(lab, kind, 16)
    mount = lab.node("a").mount(store, at=lab.path / "mount")
    with opened(mount / "sparse") as sparse, opened(mount / "filler") as filler:
        os.ftruncate(sparse, MIB)
        assert os.read(sparse, MIB) == bytes(MIB)
        written = 0
        with fails(errno.ENOSPC):
            while True:
                written += os.write(filler, b"f" * 100_000)
        assert (mount / "filler").read_bytes() == (store / "filler").read_bytes() == b"f" * written
        with fails(errno.ENOSPC):
            for offset in range(0, MIB, PAGE):
                os.pwrite(sparse, b"s" * PAGE, offset)
        assert os.pread(sparse, MIB, 0) == (store / "sparse").read_bytes()
    (mount / "filler").unlink()
    wait_until(lambda: os.statvfs(mount).f_bavail * PAGE > 4 * MIB, "the space to come back")
    lab.write(mount / "after", 2 * MIB)
    lab.read(store / "after")


def test_a_capped_daemon_writes_many_times_its_memory(lab):
    if sanitized():
        pytest.skip("a sanitized daemon does not fit the cap")
    cap, data = lab.cap(32), lab.folder("data")
    mount = lab.node("a").mount(data, at=lab.path / "mount", cap=cap)
    lab.write(mount / "f", 128 * MIB, cap, block=MIB)
    assert cap.oom_kills() == 0
    lab.read(data / "f", block=MIB)


@pytest.mark.threads
def test_failed_allocations_cost_errors_and_nothing_else(lab):
    require_fuse()
    data, mount = lab.folder("data"), lab.folder("mount")
    daemon = lab.spawn([program("programs/fs_starved"), data, mount], stdin=subprocess.PIPE,
                       stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def fail_one_in(rate):
        print(rate, file=daemon.stdin, flush=True)
        return int(daemon.stdout.readline())

    def work(name):
        (mount / name).mkdir()
        (mount / name / "f").write_text(name * 2000)
        os.link(mount / name / "f", mount / name / "g")
        (mount / name / "f").rename(mount / name / "h")
        with opened(mount / name / "g") as fd:
            fcntl.lockf(fd, fcntl.LOCK_EX)
            fcntl.flock(fd, fcntl.LOCK_EX)
            (mount / name / "g").unlink()
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            assert os.read(fd, MIB) == name.encode() * 2000
        assert os.listdir(mount / name) == ["h"]

    fail_one_in(40)
    for i in range(300):
        try:
            work(str(i))
        except OSError as error:
            assert error.errno in (errno.ENOMEM, errno.ENOLCK, errno.EIO)
    assert fail_one_in(0) > 100
    work("after")
    for file in data.glob("*/*"):
        assert (mount / file.relative_to(data)).read_text() == file.read_text()
    _, errors = daemon.communicate()
    assert (daemon.returncode, errors) == (0, "")


@pytest.mark.timeout(180 + WALK_ENTRIES // 1000)
def test_a_large_tree_needs_few_descriptors_and_its_memory_comes_back(lab):
    store = make_store(lab, "tmpfs", 64 + WALK_ENTRIES // 2000)
    folders = WALK_ENTRIES // 10
    for i in range(folders):
        folder = store / str(i % 100) / str(i)
        folder.mkdir(parents=True)
        (folder / "file").write_text(str(i))
        for j in range(8):
            os.mknod(f"{folder}/{j}")
    node = lab.node("a")
    mount = node.mount(store, at=lab.path / "mount", prefix=FEW_DESCRIPTORS)
    before = node.status()["RssAnon"]

    assert len(lab.run(["find", mount, "-type", "f", "-size", "-2", "-printf", "."]).stdout) \
        == folders * 9
    for i in range(folders):
        assert (mount / str(i % 100) / str(i) / "file").read_text() == str(i)
    peak = node.status()["RssAnon"]

    forget(lab, mount)
    wait_until(lambda: open_descriptors(node) < 100, "the directories to be closed")
    if not sanitized():
        allowed = before + max(2 * MIB, (peak - before) // 20)
        wait_until(lambda: node.status()["RssAnon"] < allowed, "the memory to come back")


@pytest.mark.threads
def test_programs_may_open_more_files_than_the_daemon_can(lab):
    store = make_store(lab, "tmpfs")
    store.chmod(0o777)
    mount = lab.node("a").mount(store, prefix=FEW_DESCRIPTORS)

    def work():
        resource.setrlimit(resource.RLIMIT_NOFILE, (2000, 2000))
        (mount / "d").mkdir()
        fds = [os.open(mount / "d" / str(i), os.O_RDWR | os.O_CREAT, 0o400) for i in range(1500)]
        fcntl.flock(fds[0], fcntl.LOCK_EX)
        for i in range(100):
            (mount / "d" / str(i + 1)).unlink()
        (mount / "d").rename(mount / "e")
        for fd in fds:
            os.write(fd, str(fd).encode())
        with opened(mount / "e" / "0", os.O_RDONLY) as other, fails(errno.EAGAIN):
            fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return all(os.pread(fd, 10, 0) == str(fd).encode() for fd in fds)

    assert as_user(ALICE, work)


def test_running_out_of_descriptors_is_an_error_that_passes(lab):
    store = make_store(lab, "tmpfs")
    node = lab.node("a")
    mount = node.mount(store, prefix=["prlimit", "--nofile=256:256"])

    def hoard():
        with fails(errno.ENOLCK):
            for i in range(256):
                fcntl.flock(os.open(mount / str(i), os.O_RDWR | os.O_CREAT), fcntl.LOCK_EX)
        (mount / "other").write_text("still served")
        drop_cache(mount / "other")
        return (mount / "other").read_text()

    assert elsewhere(hoard) == "still served"
    wait_until(lambda: open_descriptors(node) < 50, "the locks to go")
    with opened(mount / "0") as fd:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.threads
def test_a_request_that_blocks_in_the_store_holds_up_no_other(lab):
    store = make_store(lab, "ext4")
    (store / "f").write_text("readable")
    mount = lab.node("a").mount(store, at=lab.path / "mount")
    (mount / "d").mkdir()
    lab.run(["fsfreeze", "--freeze", store])
    try:
        blocked = Child((mount / "d" / "new").mkdir)
        for _ in range(20):
            assert elsewhere((mount / "f").read_text) == "readable"
        assert not blocked.done()
    finally:
        lab.run(["fsfreeze", "--unfreeze", store])
    blocked.result()
