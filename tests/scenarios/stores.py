"""Backing stores, other users and other processes, for the tests of the file system."""

import contextlib
import ctypes
import errno
import multiprocessing
import os
import signal
import struct
import tempfile
import time
from pathlib import Path

import pytest

from harness import MIB, Unavailable, wait_until
from harness.system import PATIENCE, require_root

ALICE, BOB, TEAM = 61001, 61002, 61100
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


@contextlib.contextmanager
def fails(*codes):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] in [errno.errorcode[code] for code in codes]


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o666):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


def make_store(lab, kind, mib=64, name="store", features=()):
    """Mounts a fresh "ext4" or "tmpfs", which the lab unmounts."""
    require_root("mounting a backing store")
    path = lab.folder(name)
    if kind == "tmpfs":
        lab.run(["mount", "-t", "tmpfs", "-o", f"size={mib}m,mode=755,nr_inodes=0", "tmpfs", path])
        return path
    if not os.path.exists("/dev/loop-control"):
        raise Unavailable("an ext4 image needs loop devices")
    image = lab.path / f"{name}.image"
    with image.open("wb") as file:
        file.truncate(mib * MIB)
    lab.run(["mkfs.ext4", "-q", "-b", 4096, "-I", 256, *features, image])
    lab.run(["mount", "-o", "loop", image, path])
    return path


@pytest.fixture(scope="module", params=["ext4", "tmpfs"])
def store(request, module_lab):
    return make_store(module_lab, request.param, name=request.param)


@pytest.fixture(scope="module", params=["bare", "mounted"])
def top(request, module_lab, store):
    """The same tests run on a bare directory and on one that lendfs covers."""
    folder = store / request.param
    folder.mkdir(exist_ok=True)
    if request.param == "bare":
        yield folder
        return
    node = module_lab.node(f"node{len(module_lab.members)}")
    yield node.mount(folder)
    node.close()


@pytest.fixture
def here(top):
    """An empty directory that anyone may write in."""
    folder = Path(tempfile.mkdtemp(dir=top))
    folder.chmod(0o777)
    return folder


class Child:
    """Runs a function in a forked process, perhaps as another user."""

    def __init__(self, function, user=None, groups=()):
        context = multiprocessing.get_context("fork")
        self._receiver, sender = context.Pipe(duplex=False)

        def run():
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            try:
                if user is not None:
                    os.setgroups(groups)
                    os.setgid(user)
                    os.setuid(user)
                sender.send((function(), None))
            except Exception as failure:
                sender.send((None, failure))

        self.process = context.Process(target=run, daemon=True)
        self.process.start()
        sender.close()

    def done(self):
        return self._receiver.poll()

    def kill(self):
        """Fails unless SIGKILL ends it."""
        self.process.kill()
        wait_until(lambda: not self.process.is_alive(), "the child to die")
        self._receiver.close()
        self.process.close()

    def result(self):
        """Returns what the function did, or raises what it raised."""
        with self._receiver:
            if not self._receiver.poll(PATIENCE):
                self.process.kill()
                raise TimeoutError("the child did not finish")
            value, failure = self._receiver.recv()
        self.process.join()
        self.process.close()
        if failure:
            raise failure
        return value


@contextlib.contextmanager
def meanwhile(actions, seconds=1, user=None):
    """Repeats each in a process of its own, and gives a test of whether they are still at it."""
    end = time.monotonic() + seconds

    def going():
        return time.monotonic() < end

    def repeat(action):
        while going():
            action()

    children = [Child(lambda: repeat(action), user) for action in actions]
    try:
        yield going
    finally:
        for child in children:
            child.result()


def elsewhere(function):
    return Child(function).result()


def as_user(user, function, groups=()):
    return Child(function, user, groups).result()


def lock_record(kind, start=0, length=0):
    """A struct flock."""
    return struct.pack("hhqqi4x", kind, os.SEEK_SET, start, length, 0)


def open_descriptors(node):
    return len(os.listdir(f"/proc/{node.pid}/fd"))


def forget(lab, mountpoint):
    """Makes the kernel forget the inodes of one mount that are not in use, as a remount does."""
    lab.run(["mount", "--internal-only", "-o", "remount", mountpoint])
