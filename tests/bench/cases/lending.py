"""What lending costs the lender's owner."""

import contextlib
import statistics
import threading
import time
from pathlib import Path
from typing import Callable, Iterator

from harness import KIB, MIB, PAGE, Cap, Lab, drop_cache, resident_pages
from harness.system import page_out

from .. import Report, case
from ..plot import line_chart
from ..rig import DISK_LATENCY_US, DISK_MIB_PER_S, Rig, allocation_ms, seconds_until

CAP_MIB, OWNER_MIB, TARGET_MIB = 512, 400, 300


class Site:
    """A lender with `lend = 90%` in a cgroup, and a borrower outside it that keeps pushing."""

    def __init__(self, lab: Lab, memory: str) -> None:
        self.lab, self.cap = lab, lab.cap(CAP_MIB)
        borrower, self.lender = lab.nodes("borrower", "lender")
        self.disk = lab.disk(2 * OWNER_MIB + 256)
        self.file, self.twin = (lab.make_file(self.disk.path / name, OWNER_MIB * MIB)
                                for name in ("file", "twin"))
        pushed = lab.disk(1280)
        lab.make_file(pushed.path / "pushed", 1024 * MIB)
        for disk in self.disk, pushed:
            disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
        self.lender.lend("90%", self.cap, lend_memory=memory)
        mount = borrower.mount(pushed.path, lab.path / "mount", filter="off", fallback="off")
        borrower.wait_for(self.lender)
        self.load = lab.start_load(mount / "pushed", lab.cap(32), pattern="random", block=256 * KIB,
                                   seconds=3600)

    def lent_mib(self) -> float:
        """The lender's own figure, or the kernel's count of its memory if that is lower."""
        return min(self.lender.count("lender.bytes"), self.lender.status()["RssAnon"]) / MIB

    def fill(self) -> float:
        """Waits until the loan has stopped growing at its budget, and returns it."""
        def full() -> bool:
            report = self.lender.stats()["lender"]
            return bool(report["bytes"] + 8 * MIB >= report["budget_bytes"] >= TARGET_MIB * MIB)

        seconds_until(full, 90)
        return self.lent_mib()


def allocations(lab: Lab, report: Report, memory: str) -> None:
    site, plain = Site(lab, memory), lab.cap(CAP_MIB)
    filler = lab.make_file(lab.path / "filler", CAP_MIB * MIB)
    report.figure("lent while idle", site.fill(), "MiB", at_least=TARGET_MIB)
    ours, theirs = [], []
    for _ in range(5):
        drop_cache(filler)
        lab.read(filler, plain, block=MIB)
        site.fill()
        theirs.append(allocation_ms(plain, OWNER_MIB))
        ours.append(allocation_ms(site.cap, OWNER_MIB))
    report.ratio("allocating 400 MiB, to over page cache", statistics.median(ours),
                 statistics.median(theirs), "ms", at_most=1.5)
    report.figure("OOM kills", site.cap.oom_kills(), "", at_most=0)


@case
def allocate_lazy(lab: Lab, report: Report) -> None:
    """A program allocates beside a full lender with the default memory, in 512 MiB."""
    allocations(lab, report, "lazy")


@case
def allocate_pinned(lab: Lab, report: Report) -> None:
    """A program allocates beside a full pinned lender, in 512 MiB."""
    allocations(lab, report, "pinned")


@contextlib.contextmanager
def charted(site: Site, report: Report) -> Iterator[Callable[[str], None]]:
    """Draws the cgroup's memory over the block. Yields a function that marks an event."""
    series: dict[str, list[tuple[float, float]]] = {"lent": [], "owner's cache": [], "programs": []}
    marks: list[tuple[float, str]] = []
    began, done = time.monotonic(), threading.Event()

    def sample() -> None:
        while not done.wait(0.25):
            stat, daemon = site.cap.stat(), site.lender.status()["RssAnon"]
            cache = stat["file" if site.cap.v2 else "cache"]
            sizes = daemon, cache, max(0, site.cap.usage() - daemon - cache)
            for points, size in zip(series.values(), sizes):
                points.append((time.monotonic() - began, size / MIB))

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield lambda event: marks.append((time.monotonic() - began, event))
    finally:
        done.set()
        sampler.join()
    report.plot("lender-memory", line_chart("A lender in a 512 MiB cgroup", "seconds", "MiB",
                                            series, marks))


def reread_side_by_side(site: Site, plain: Cap, report: Report) -> None:
    """Takes turns with a twin file in a cgroup with no lender, long enough to span a trial."""
    def speed(file: Path, cap: Cap) -> float:
        return site.lab.read(file, cap, block=MIB, seconds=0.25).mb_per_s

    with site.disk.counting() as reads:
        turns = [(speed(site.file, site.cap), speed(site.twin, plain)) for _ in range(60)]
    ours, theirs = (statistics.mean(column) for column in zip(*turns))
    report.ratio("then its speed, to that with no lender", ours, theirs, "MB/s", at_least=0.98)
    report.figure("read from its disk meanwhile", reads.bytes / MIB, "MiB")


@case
def owner(lab: Lab, report: Report) -> None:
    """The lender's owner rereads a 400 MiB file while a borrower pushes, and then stops."""
    site, plain = Site(lab, "lazy"), lab.cap(CAP_MIB)
    with charted(site, report) as mark:
        lab.read(site.twin, plain, block=MIB, passes=2)
        site.fill()
        mark("allocates")
        allocation_ms(site.cap, OWNER_MIB, keep_seconds=4)
        site.fill()

        mark("rereads a file")
        reader = lab.start_load(site.file, site.cap, block=MIB, seconds=3600)
        cached = seconds_until(lambda: resident_pages(site.file) * PAGE >= 0.95 * OWNER_MIB * MIB,
                               60)
        report.figure("until 95% of the file is cached", cached, "s", at_most=10)
        time.sleep(1)
        reader.stop()
        reread_side_by_side(site, plain, report)

        mark("stops")
        report.figure("from its end until 300 MiB is lent",
                      seconds_until(lambda: site.lent_mib() >= TARGET_MIB, 120), "s", at_most=60)
        time.sleep(5)


@case
def idle_pool(lab: Lab, report: Report) -> None:
    """The host reclaims the memory of a lender whose pool lies idle."""
    rig = Rig(lab, file=512, local=64)
    reader = rig.warm(rig.start())
    before = rig.lender.status()["RssAnon"]
    page_out(rig.lender.pid)
    report.share("still in the lender's RAM", rig.lender.status()["RssAnon"] / MIB, before / MIB,
                 "MiB")
    from_disk, pages = rig.from_disk(reader, pattern="shuffle", block=16 * KIB, threads=4)
    report.share("hits after MADV_PAGEOUT", pages - from_disk, pages, at_least=98)
