"""What the harness needs of the machine: built programs, mounts, ports and patience."""

import contextlib
import ctypes
import errno
import mmap
import os
import random
import re
import shutil
import socket
import subprocess
import time
from pathlib import Path
from typing import Callable, Optional, TypeVar, Union

KIB, MIB, GIB, PAGE = 1 << 10, 1 << 20, 1 << 30, 4096

ROOT = Path(__file__).resolve().parents[2]
BUILD = (ROOT / os.environ.get("LENDFS_BUILD", "build")).resolve()
LAB = ROOT / "tests" / "lab"
IN_GUEST = "LENDFS_IN_GUEST" in os.environ

# How long to wait for something that should take a moment. Only a failure waits it out.
PATIENCE = 120.0 if IN_GUEST else 45.0

MOST_PASSES = 6

MNT_FORCE, MNT_DETACH = 1, 2
SYS_PROCESS_MADVISE, MADV_PAGEOUT = 440, 21

Word = Union[str, int, float, Path]
T = TypeVar("T")


class Unavailable(Exception):
    """This machine, or this user, lacks something. A test that meets it is skipped."""


def require_root(purpose: str) -> None:
    if os.geteuid() != 0:
        raise Unavailable(f"{purpose} needs root")


def require_fuse() -> None:
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise Unavailable("mounting needs access to /dev/fuse")


def require_commands(*names: str) -> None:
    for name in names:
        if not shutil.which(name):
            raise Unavailable(f"{name} is not installed: run `make deps`")


def program(name: str, build: Path = BUILD) -> Path:
    """A built program, such as "lendfs" or "programs/load"."""
    path = build / name
    if not path.exists():
        raise FileNotFoundError(f"{path} is not built: run `make test-programs`")
    return path


def sanitized() -> bool:
    return b"san_init" in program("lendfs").read_bytes()


def within_passes(attempt: Callable[[], object], what: str) -> None:
    """For a pass over some data. The first may find the job short of RAM and the second fill the
    pool. A loaded machine makes lendfs drop puts and give up on gets, so a few more are allowed."""
    for _ in range(MOST_PASSES):
        if attempt():
            return
        time.sleep(0.06)  # in which a stamp settles
    raise AssertionError(f"{MOST_PASSES} passes were too few for {what}")


def wait_until(condition: Callable[[], Optional[T]], what: str = "a condition",
               timeout: float = PATIENCE) -> T:
    """Polls until the condition returns something true, and returns that."""
    deadline = time.monotonic() + timeout
    pause = 0.005
    while True:
        late = time.monotonic() > deadline
        value = condition()
        if value:
            return value
        if late:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.2)


def mounts() -> list[tuple[Path, str]]:
    """Each mount point and its type, oldest first. Touches none of them, so it cannot hang."""
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
        fields = line.split(b" ")
        point = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), fields[4])
        found.append((Path(os.fsdecode(point)), fields[fields.index(b"-") + 1].decode()))
    return found


def is_mounted(path: Path) -> bool:
    """Whether a FUSE file system is mounted exactly there."""
    return any(point == path and kind.startswith("fuse") for point, kind in mounts())


def force_unmount(path: Path) -> None:
    """Detaches a mount. On FUSE this also aborts it, which frees whoever is stuck inside."""
    if os.geteuid() == 0:
        ctypes.CDLL(None).umount2(os.fsencode(path), MNT_FORCE | MNT_DETACH)
    else:
        subprocess.run(["fusermount3", "-uzq", path], check=False, timeout=PATIENCE)


def claim_port() -> tuple[int, socket.socket]:
    """A free port, and a token that keeps other labs off it until the token is closed.

    It is below the ephemeral range, so that no outgoing connection takes it while its daemon
    is down.
    """
    while True:
        port = random.SystemRandom().randrange(20000, 32000)
        token = socket.socket(socket.AF_UNIX)
        try:
            token.bind(f"\0lendfs-lab-port-{port}")
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
            return port, token
        except OSError:
            token.close()


def read_fields(path: Path) -> dict[str, int]:
    """The "name number" lines of a file in /proc or /sys, with kB turned into bytes."""
    pattern = re.compile(r"^(\S+?):?\s+(\d+)( kB)?$", re.MULTILINE)
    return {name: int(number) * (KIB if unit else 1)
            for name, number, unit in pattern.findall(path.read_text())}


def processor_seconds() -> float:
    """A clock that runs for each of the machine's processors while it is busy.

    The kernel measures idle time. It only samples busy time, at ticks with which a paced disk can
    fall into step.
    """
    with open("/proc/stat") as lines:
        idle, waiting = map(int, lines.readline().split()[4:6])
    return time.monotonic() * (os.cpu_count() or 1) - (idle + waiting) / os.sysconf("SC_CLK_TCK")


def touch_free_memory(mib: int) -> None:
    """Some hosts take a guest's free pages away within seconds, and the next use of each gigabyte
    then costs two seconds. That falls on whoever allocates large pages: the bare directory."""
    with mmap.mmap(-1, mib * MIB, mmap.MAP_PRIVATE) as memory:
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        memory[::PAGE] = b"x" * (mib * MIB // PAGE)


def reclaimed_unasked() -> int:
    """Pages that the machine has reclaimed with no shortage, as some hosts do to their guests."""
    return read_fields(Path("/proc/vmstat")).get("pgsteal_proactive", 0)


def page_out(pid: int) -> None:
    """Has the kernel reclaim what it can of the process's own memory, as such a host would."""
    require_root("reclaiming another process's memory")
    libc, handle = ctypes.CDLL(None, use_errno=True), os.pidfd_open(pid)
    try:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            span, rights, _, _, inode = line.split()[:5]
            start, end = (int(address, 16) for address in span.split("-"))
            # A sanitizer reserves terabytes, and one call takes less than 2 GiB.
            if rights != "rw-p" or inode != "0" or end - start > 64 * GIB:
                continue
            for at in range(start, end, GIB):
                vector = (ctypes.c_size_t * 2)(at, min(GIB, end - at))
                if (libc.syscall(SYS_PROCESS_MADVISE, handle, vector, ctypes.c_size_t(1),
                                 MADV_PAGEOUT, 0) < 0
                        and ctypes.get_errno() not in (errno.EINVAL, errno.ENOMEM)):  # locked; gone
                    raise OSError(ctypes.get_errno(), "process_madvise")
    finally:
        os.close(handle)
