"""The reference set-up, and the yardsticks that stand beside it."""

import contextlib
import mmap
import statistics
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator, Optional

from harness import KIB, MIB, PAGE, Cap, Lab, Result, drop_cache, wait_until
from harness.lab import Setting
from harness.node import Option

DISK_LATENCY_US, DISK_MIB_PER_S = 1000, 250


def alternate(*measures: Callable[[], float], rounds: int = 3) -> list[float]:
    """Each measure's median. They take turns, so that drift in the machine touches all alike."""
    samples = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples)]


def seconds_until(condition: Callable[[], bool], limit: float) -> float:
    began = time.monotonic()
    with contextlib.suppress(TimeoutError):
        wait_until(condition, timeout=limit)
    return time.monotonic() - began


def allocation_ms(cap: Cap, mib: int, keep_seconds: float = 0) -> float:
    def allocate() -> float:
        began = time.monotonic()
        with mmap.mmap(-1, mib * MIB, mmap.MAP_PRIVATE) as memory:
            memory[::PAGE] = b"x" * (mib * MIB // PAGE)
            taken = time.monotonic() - began
            time.sleep(keep_seconds)
        return taken * 1000

    return cap.call(allocate)


@dataclass
class Reader:
    """A file as one contender shows it, and the cap that its reads are charged to."""

    lab: Lab
    file: Path
    cap: Cap
    zeros: bool = False

    def read(self, **options: Setting) -> Result:
        return self.lab.read(self.file, self.cap, zeros=self.zeros, **options)

    def iops(self, threads: int = 1, seconds: float = 2) -> float:
        return self.read(pattern="random", threads=threads, seconds=seconds).iops

    def scan(self) -> float:
        return self.read(block=MIB).mb_per_s


class Rig:
    """A capped borrower over a slow disk that holds one file, and a lender outside the cap.

    Sizes are in MiB. `room` is disk space for further files.
    """

    def __init__(self, lab: Lab, file: int = 1024, local: int = 256, room: int = 0) -> None:
        self.lab, self.local, self.pages = lab, local, file * MIB // PAGE
        self.borrower, self.lender = lab.nodes("borrower", "lender")
        self.disk = lab.disk((file + room) * 9 // 8 + 128)
        self.source = lab.make_file(self.disk.path / "file", file * MIB)
        self.mount = lab.path / "mount"
        self.cap = lab.cap(local)
        self.slow_down()

    def slow_down(self) -> None:
        self.disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)

    def start(self, pool: int = 2048, daemon_capped: bool = True, **options: Option) -> Reader:
        """Starts both daemons with empty caches, ending any earlier ones."""
        for node in self.borrower, self.lender:
            if node.running():
                node.stop()
        self.lender.lend(f"{pool}M")
        self.borrower.mount(self.disk.path, self.mount, self.cap if daemon_capped else None,
                            (), **options)
        self.borrower.wait_for(self.lender)
        time.sleep(0.1)  # what is read within a clock tick of a change is rightly not kept
        return Reader(self.lab, self.mount / "file", self.cap)

    def warm(self, reader: Reader, block: int = 16 * KIB) -> Reader:
        """Reads every page twice, shuffled."""
        reader.read(pattern="shuffle", passes=2, threads=16, block=block)
        self.borrower.settle()
        return reader

    def from_disk(self, reader: Reader, **options: Setting) -> tuple[int, int]:
        """Reads, and returns the pages that the device served and the pages read."""
        with self.disk.counting() as reads:
            result = reader.read(**options)
        return reads.pages, result.pages

    @contextlib.contextmanager
    def bare(self, file: Optional[Path] = None, warm: bool = True) -> Iterator[Reader]:
        """The file with no FUSE in the way, under a cap like the borrower's."""
        file = file or self.source
        yield self._ready(Reader(self.lab, file, self.lab.cap(self.local)), warm)
        drop_cache(file)

    @contextlib.contextmanager
    def bindfs(self, file: Optional[Path] = None, warm: bool = True) -> Iterator[Reader]:
        """Not to be used inside `bare`, whose page cache would serve it."""
        file, cap = file or self.source, self.lab.cap(self.local)
        mount = self.lab.bindfs(self.disk.path, self.lab.path / cap.path.name, cap,
                                ["--multithreaded"])
        yield self._ready(Reader(self.lab, mount / file.name, cap), warm)
        drop_cache(mount / file.name, file)

    def floor(self) -> Reader:
        cap = self.lab.cap(self.local)
        file = self.lab.floor(self.lab.path / "floor", cap)
        return self._ready(Reader(self.lab, file, cap, zeros=True), warm=True)

    def _ready(self, reader: Reader, warm: bool) -> Reader:
        """A yardstick gets its share of local hits too: fills its cap before it is timed."""
        if warm:
            self.disk.speed(0, 0)
            reader.read(pattern="shuffle", block=64 * KIB, ops=self.local * 24, threads=4)
            self.slow_down()
        return reader
