"""A call that hangs in the store holds up only its own file, and one that fails is heard of."""

import contextlib
import errno
import fcntl
import itertools
import mmap
import os
import signal
import struct
import time

import pytest

from harness import MIB, PAGE, is_mounted, wait_until
from harness.faults import HANG, FaultyStore, start_crowd
from harness.system import PATIENCE
from scenarios.outside import SETTLING, stat_afresh
from scenarios.stores import Child, elsewhere, fails, opened

pytestmark = pytest.mark.threads
serial = itertools.count()


def with_file(action, flags=os.O_RDWR):
    def run(folder):
        with opened(folder / "f", flags) as fd:
            action(fd)

    return run


# Each of the store's calls, and something that a program does to a folder which needs it.
CALLS = {
    "getattr": lambda folder: (folder / "f").stat(),
    "open": with_file(int),
    "read": with_file(lambda fd: os.read(fd, PAGE), os.O_RDONLY),
    "write": with_file(lambda fd: os.write(fd, b"new")),
    "flush": with_file(lambda fd: os.write(fd, b"new")),
    "fsync": with_file(os.fsync),
    "truncate": with_file(lambda fd: os.ftruncate(fd, 1)),
    "fallocate": with_file(lambda fd: os.posix_fallocate(fd, 0, MIB)),
    "lseek": with_file(lambda fd: os.lseek(fd, 0, os.SEEK_HOLE)),
    "copy": with_file(lambda fd: os.copy_file_range(fd, fd, PAGE, 0, PAGE)),
    "lock": with_file(lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX)),
    "flock": with_file(lambda fd: fcntl.flock(fd, fcntl.LOCK_EX)),
    "chmod": lambda folder: (folder / "f").chmod(0o600),
    "chown": lambda folder: os.chown(folder / "f", 1, 1),
    "utimens": lambda folder: os.utime(folder / "f", (1, 1)),
    "getxattr": lambda folder: os.getxattr(folder / "f", "user.a"),
    "listxattr": lambda folder: os.listxattr(folder / "f"),
    "setxattr": lambda folder: os.setxattr(folder / "f", "user.a", b"new"),
    "removexattr": lambda folder: os.removexattr(folder / "f", "user.a"),
    "readlink": lambda folder: os.readlink(folder / "link"),
    "opendir": lambda folder: os.listdir(folder / "d"),
    "readdir": lambda folder: os.listdir(folder / "d"),
    "statfs": lambda folder: os.statvfs(folder / "f"),
    "create": lambda folder: (folder / "new").touch(),
    "mknod": lambda folder: os.mkfifo(folder / "new"),
    "mkdir": lambda folder: (folder / "new").mkdir(),
    "symlink": lambda folder: (folder / "new").symlink_to("f"),
    "link": lambda folder: os.link(folder / "f", folder / "new"),
    "unlink": lambda folder: (folder / "f").unlink(),
    "rmdir": lambda folder: (folder / "d").rmdir(),
    "rename": lambda folder: (folder / "f").rename(folder / "new"),
}


@pytest.fixture(scope="module")
def store(module_lab):
    return FaultyStore(module_lab)


@pytest.fixture(scope="module")
def mount(module_lab, store):
    return store.mount(module_lab)


def new_folder(store):
    """Returns its name."""
    folder = store.server / f"folder{next(serial)}."
    (folder / "d").mkdir(parents=True)
    (folder / "f").write_bytes(b"o" * 4 * PAGE)
    os.setxattr(folder / "f", "user.a", b"old")
    (folder / "link").symlink_to("f")
    return folder.name


def use_another_file(through, behind):
    """Opens, reads, writes, locks and lists one, which also changes behind the mount."""
    name = f"other{next(serial)}"

    def use():
        for data in b"x" * 3 * PAGE, b"shorter", b"y" * 2 * MIB:
            (behind / name).write_bytes(data)
            with opened(through / name) as fd:
                fcntl.flock(fd, fcntl.LOCK_EX)
                fcntl.lockf(fd, fcntl.LOCK_EX)
                assert os.read(fd, 4 * MIB) == data
                os.write(fd, b"more")
                os.fsync(fd)
        with opened(through / name, os.O_RDONLY | os.O_DIRECT) as fd:
            assert os.readv(fd, [mmap.mmap(-1, 2 * MIB)]) == 2 * MIB
        assert name in os.listdir(through)
        (through / name).unlink()

    elsewhere(use)


@pytest.mark.parametrize("call", CALLS)
def test_a_call_that_hangs_holds_up_no_other_file_and_its_caller_can_be_killed(store, mount, call):
    name = new_folder(store)
    with store.rule(HANG, f"/{name}/", call):
        stuck = Child(lambda: CALLS[call](mount / name))
        store.await_held()
        use_another_file(mount, store.server)
        assert not stuck.done()
        stuck.kill()
        assert store.held
    wait_until(lambda: not store.held, "the call to end")

    def contents(folder):
        return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}

    wait_until(lambda: contents(mount / name) == contents(store.server / name), "it to show")


@pytest.mark.parametrize("call", CALLS)
def test_a_call_that_fails_is_heard_of(store, mount, call):
    name = new_folder(store)
    with store.rule(errno.EREMOTEIO, f"/{name}/", call):
        with fails(errno.EREMOTEIO, errno.EIO):
            CALLS[call](mount / name)
    assert (mount / name / "f").read_bytes() == (store.server / name / "f").read_bytes()
    CALLS[call](mount / name)


def test_a_signal_that_is_caught_fails_no_call(store, mount):
    name = new_folder(store)

    def stat_through_signals():
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
        return stat_afresh(mount / name / "f")  # which, unlike Python's own, does not try again

    with store.rule(HANG, f"/{name}/f"):
        stuck = Child(stat_through_signals)
        store.await_held()
        time.sleep(0.8)
        assert not stuck.done()
    assert stuck.result() == 0


def test_a_killed_program_s_write_does_not_land_on_a_later_one_or_outlast_its_lock(store, mount):
    name = new_folder(store)
    file = mount / name / "f"

    def write(data):
        with opened(file) as fd:
            fcntl.lockf(fd, fcntl.LOCK_EX)
            os.pwrite(fd, data, 0)

    with store.rule(HANG, f"/{name}/", "write"):
        first = Child(lambda: write(b"first"))
        store.await_held()
        first.kill()
        later = [Child(lambda: write(b"later")),
                 Child(lambda: os.pwrite(os.open(file, os.O_WRONLY), b"later", 0))]
        time.sleep(0.3)
        assert store.held == 1
    for child in later:
        child.result()
    assert file.read_bytes()[:5] == (store.server / name / "f").read_bytes()[:5] == b"later"


@contextlib.contextmanager
def on_one_processor():
    """The kernel then gives a new process the same name as an owner of locks as the last one."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def test_a_killed_program_s_close_leaves_its_successor_s_lock_alone(store, mount):
    name = new_folder(store)

    def write():
        with opened(mount / name / "f") as fd:
            os.write(fd, b"new")

    def hold():
        fcntl.lockf(os.open(mount / name / "f", os.O_RDONLY), fcntl.LOCK_SH)
        time.sleep(PATIENCE)

    def is_locked():
        query = struct.pack("hhqqi", fcntl.F_WRLCK, 0, 0, 0, 0)
        return struct.unpack_from("h", fcntl.fcntl(asker, fcntl.F_GETLK, query))[0] != fcntl.F_UNLCK

    with opened(mount / name / "f", os.O_RDONLY) as asker, on_one_processor():
        with store.rule(HANG, f"/{name}/", "flush"):
            first = Child(write)
            store.await_held()
            first.kill()
            holder = Child(hold)
            wait_until(is_locked, "the lock")
        time.sleep(0.3)
        assert is_locked()
        holder.kill()


@pytest.mark.parametrize("call", ["unlink", "rename"])
def test_a_killed_program_does_not_take_a_name_from_a_later_file(store, mount, call):
    name = new_folder(store)
    behind = store.server / name / "f"
    (mount / name / "f").stat()
    with store.rule(HANG, f"/{name}/f", "getattr"):
        stuck = Child(lambda: CALLS[call](mount / name))
        store.await_held()
        stuck.kill()
        behind.unlink()
        behind.write_text("later")
    wait_until(lambda: not store.held, "the call to end")
    time.sleep(0.2)
    assert behind.read_text() == "later"


def test_a_close_waits_for_the_writes_that_another_copy_s_close_is_sending(store, mount):
    name = new_folder(store)

    def write_and_share():
        fd = os.open(mount / name / "f", os.O_WRONLY)
        os.write(fd, b"new")
        if not os.fork():
            os._exit(0)
        store.await_held()
        os.close(fd)

    with store.rule(HANG, f"/{name}/", "flush"):
        writer = Child(write_and_share)
        store.await_held()
        time.sleep(1.5)
        assert not writer.done()
    writer.result()


@pytest.mark.parametrize("size", [1, 5 * PAGE])
def test_a_lookup_does_not_hold_its_directory_while_stale_pages_are_stuck(store, mount, size):
    name = new_folder(store)
    with store.rule(HANG, f"/{name}/", "read"):
        reader = Child((mount / name / "f").read_bytes)
        store.await_held()
        os.truncate(store.server / name / "f", size)
        time.sleep(1.1)  # until its name must be looked up again
        with fails(errno.EEXIST):
            elsewhere((mount / name / "f").mkdir)
        assert elsewhere(lambda: sorted(os.listdir(mount / name))) == ["d", "f", "link"]
    reader.result()


def test_lookups_that_are_stuck_in_one_directory_leave_room_for_others(lab, store, mount):
    name = new_folder(store)
    files = [mount / name / "d" / str(i) for i in range(1200)]
    for file in files:
        (store.server / name / "d" / file.name).touch()
    with store.rule(HANG, f"/{name}/d/"):
        crowd = start_crowd(lab, len(files), *files)
        store.await_held()
        time.sleep(0.5)
        use_another_file(mount, store.server)
    assert crowd.wait(PATIENCE) == 0


@pytest.mark.parametrize("call", ["getattr", "open", "read", "lock"])
def test_more_programs_than_threads_may_wait_for_one_file(lab, store, mount, call):
    name = new_folder(store)
    os.truncate(store.server / name / "f", 1 << 31)
    (mount / name / "f").stat()
    with store.rule(HANG, f"/{name}/f", call):
        crowd = start_crowd(lab, 1200, mount / name / "f")
        store.await_held()
        use_another_file(mount, store.server)
        assert elsewhere(lambda: sorted(os.listdir(mount / name))) == ["d", "f", "link"]
    assert crowd.wait(PATIENCE) == 0


def test_a_stuck_submount_holds_up_nothing_beside_it(lab):
    data, below = lab.folder("data"), FaultyStore(lab, "data/below")
    mount = lab.node("a").mount(data, at=lab.path / "mount")
    files = [mount / "below" / str(i) for i in range(1200)]
    for file in files:
        (below.server / file.name).touch()
        file.stat()
    (mount / "below" / "written").write_bytes(bytes(MIB))

    with below.rule(HANG, "/"):
        crowd = start_crowd(lab, len(files), *files)
        below.await_held()
        time.sleep(1.1)  # until the mount point must be looked up again
        looking = Child((mount / "below").stat)
        use_another_file(mount, data)
    looking.result()
    assert crowd.wait(PATIENCE) == 0


def test_a_file_whose_writeback_hangs_leaves_room_for_other_writers(lab):
    store, cap = FaultyStore(lab), lab.cap(512)
    node = lab.node("a")
    mount = node.mount(store.path, at=lab.path / "mount", cap=cap)

    def write(name, mib):
        with opened(mount / name) as fd:
            for _ in range(mib):
                os.write(fd, bytes(MIB))

    with store.rule(HANG, "/stuck", "fsync"):
        stuck = Child(lambda: write("stuck", 100))
        store.await_held()
        elsewhere(lambda: write("other", 100))
        assert not stuck.done()
    stuck.result()


def test_a_stuck_readahead_holds_up_nothing_at_the_limit_on_descriptors(lab):
    store = FaultyStore(lab)
    lab.make_file(store.server / "stream", 16 * MIB)
    (store.server / "small").write_text("small")
    mount = lab.node("a").mount(store.path, at=lab.path / "mount",
                                prefix=["prlimit", "--nofile=256:256"])

    def open_many():
        return {os.read(os.open(mount / "small", os.O_RDONLY), 5) for _ in range(400)}

    def read_on():
        """Only the daemon's own readahead gets as far as the store."""
        while not store.held and os.read(fd, 16 * PAGE):
            time.sleep(0.05)

    with opened(mount / "stream", os.O_RDONLY) as fd:
        for _ in range(64):
            os.read(fd, 16 * PAGE)
        time.sleep(0.2)
        with store.rule(HANG, "/stream", "read"):
            reader = Child(read_on)
            store.await_held()
            time.sleep(0.1)
            assert elsewhere(open_many) == {b"small"}
        reader.result()


@contextlib.contextmanager
def stale_pages_stuck(store, mount):
    """A file has changed behind the mount, and a read that hangs keeps its pages from going."""
    name = new_folder(store)
    with store.rule(HANG, f"/{name}/", "read"):
        held = store.held
        reader = Child((mount / name / "f").read_bytes)
        store.await_held(held + 1)
        os.truncate(store.server / name / "f", 5 * PAGE)
        looker = Child(lambda: stat_afresh(mount / name / "f"))
        time.sleep(0.1)
        yield
    reader.result()
    looker.result()


def test_growth_shows_no_zeros_while_another_file_s_pages_are_stuck(store, mount):
    log = store.server / "log"
    log.write_bytes(b"first\n")
    time.sleep(SETTLING)

    def follow():
        with opened(mount / "log", os.O_RDONLY) as fd, opened(log, os.O_WRONLY) as behind:
            os.read(fd, PAGE)
            os.pwrite(behind, b"second\n", 6)
            stat_afresh(mount / "log")
            return os.read(fd, PAGE)

    with stale_pages_stuck(store, mount):
        assert elsewhere(follow) == b"second\n"


@pytest.mark.parametrize("size", [PAGE, 10])
def test_a_writer_reads_its_own_bytes_while_another_file_s_pages_are_stuck(store, mount, size):
    name = new_folder(store)
    with opened(mount / name / "f") as fd, opened(mount / name / "f", os.O_RDONLY) as other:
        os.pread(fd, PAGE, 0)
        os.pwrite(fd, b"o", 3 * PAGE)
        with contextlib.ExitStack() as held:
            held.enter_context(store.rule(HANG, f"/{name}/", "write"))
            writer = Child(lambda: os.pwrite(fd, b"n" * size, 0) and os.pread(fd, size, 0))
            store.await_held()
            fcntl.lockf(other, fcntl.LOCK_SH, PAGE, 0)  # which drops the page
            assert os.pread(other, 1, 0) == b"o"
            with stale_pages_stuck(store, mount):
                held.close()
                assert writer.result() == b"n" * size


@pytest.mark.parametrize("way", ["SIGTERM", "umount"])
def test_there_is_a_way_out_of_a_store_that_hangs(lab, way):
    store, node = FaultyStore(lab), lab.node("a")
    (store.server / "f").write_text("f")
    mount = node.mount(store.path, at=lab.path / "mount")
    with store.rule(HANG, "/f"):
        stuck = Child((mount / "f").read_text)
        store.await_held()
        if way == "SIGTERM":
            node.process.terminate()
        else:
            lab.run(["umount", "--force", "--lazy", "--no-canonicalize", mount])
        with fails(errno.ENOTCONN, errno.ECONNABORTED):
            stuck.result()
        assert not is_mounted(mount)
    assert node.wait() == 0
