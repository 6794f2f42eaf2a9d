"""The memory and the processor time that lendfs itself takes."""

import time
from pathlib import Path

from harness import GIB, KIB, MIB, PAGE, Lab, Unavailable
from harness.system import read_fields

from .. import Report, case
from ..rig import Rig


def _own_memory(lab: Lab, report: Report, gib: int) -> None:
    if read_fields(Path("/proc/meminfo"))["MemAvailable"] < (gib * 1.25 + 1) * GIB:
        raise Unavailable(f"pooling {gib} GiB needs {gib * 1.25 + 1:g} GiB of free RAM")
    borrower, lender = lab.nodes("borrower", "lender")
    cap, pages = lab.cap(256), gib * GIB // PAGE
    with (lab.folder("data") / "sparse").open("wb") as sparse:
        sparse.truncate(gib * GIB)
    lender.lend(f"{gib + 1}G")
    # Holes read faster than any peer answers, so the fallback would rightly keep the pool empty.
    file = borrower.mount(lab.folder("data"), cap=cap, filter="off", fallback="off") / "sparse"
    borrower.wait_for(lender)
    lab.read(file, cap, zeros=True, block=MIB, length=GIB // 2, passes=2)
    borrower.settle()
    before = borrower.status()["RssAnon"], borrower.count("borrower.tracked_pages")
    for _ in range(6):
        lab.read(file, cap, zeros=True, block=MIB)
        borrower.settle()
        if borrower.pooled() >= 0.98 * pages:
            break
    report.share("pooled", borrower.pooled(), pages, at_least=95)
    status = borrower.status()
    report.figure("the borrower's resident memory", status["VmRSS"] / MIB, "MiB",
                  f"{status['RssAnon'] / MIB:.1f} MiB of it anonymous",
                  at_most=24 + 32 * pages / MIB)
    if gib > 1:
        more = borrower.count("borrower.tracked_pages") - before[1]
        report.figure("for each page tracked after the first 512 MiB",
                      (status["RssAnon"] - before[0]) / more, "bytes", at_most=16)


@case
def memory_1g(lab: Lab, report: Report) -> None:
    """The borrower's own memory with 1 GiB pooled."""
    _own_memory(lab, report, 1)


@case
def memory_10g(lab: Lab, report: Report) -> None:
    """The same with 10 GiB pooled."""
    _own_memory(lab, report, 10)


@case
def small_cap(lab: Lab, report: Report) -> None:
    """A borrower that shares 64 MiB with its readers pools 1 GiB and writes 1 GiB."""
    rig = Rig(lab, local=64, room=1024)
    try:
        ours = rig.warm(rig.start())
        from_disk, pages = rig.from_disk(ours, pattern="random", block=16 * KIB, ops=10000)
        report.share("rereads from RAM", pages - from_disk, pages, at_least=95)
        written = lab.write(rig.mount / "written", GIB, rig.cap, block=MIB)
        report.figure("writing", written.mb_per_s, "MB/s")
    finally:
        report.figure("OOM kills", rig.cap.oom_kills(), "", at_most=0)
    rig.disk.speed(0, 0)
    lab.read(rig.disk.path / "written", rig.cap, block=MIB)


@case
def idle(lab: Lab, report: Report) -> None:
    """Processor time in ten idle seconds, after a load that filled the pool."""
    rig = Rig(lab, file=256, local=64)
    rig.warm(rig.start())
    time.sleep(3)
    nodes = rig.borrower, rig.lender
    before = [node.cpu_seconds() for node in nodes]
    time.sleep(10)
    for node, start in zip(nodes, before):
        # The kernel reports it in ticks of 10 ms, and any use at all can tip over one.
        report.figure(f"the {node.name}", round(1000 * (node.cpu_seconds() - start)), "ms",
                      at_most=10)
