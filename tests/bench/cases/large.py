"""A large loan: no change to it may hold up another borrower."""

import time
from pathlib import Path
from typing import Callable

from harness import GIB, MIB, Lab, Unavailable, program, wait_until
from harness.system import read_fields

from .. import Report, case
from ..rig import DISK_LATENCY_US, DISK_MIB_PER_S

LOAN_GIB = 10


@case
def large_loan(lab: Lab, report: Report) -> None:
    """One borrower has 10 GiB at a lender, from which another reads 4 KiB at a time."""
    if read_fields(Path("/proc/meminfo"))["MemAvailable"] < (LOAN_GIB + 4) * GIB:
        raise Unavailable(f"this needs {LOAN_GIB + 4} GiB of free RAM")
    lender, large, other = lab.nodes("lender", "large", "other")
    disk, cap = lab.disk(192), lab.cap(16)
    lab.make_file(disk.path / "file", 64 * MIB)

    def lend(mib: int) -> None:
        lender.default_lend, lender.extra_config = True, f"lend = {mib}M"
        lender.write_config()

    lend(LOAN_GIB * 1024 + 512)
    lender.lend(None)
    # Holes read faster than any peer answers, so the fallback would rightly keep the pool empty.
    holes = large.mount(lab.folder("holes"), lab.path / "large", fallback="off") / "file"
    file = other.mount(disk.path, lab.path / "other") / "file"
    for node in large, other:
        node.wait_for(lender)
    disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
    lab.read(file, cap, pattern="shuffle", block=65536, passes=3, threads=8)

    def fill() -> None:
        with holes.open("ab") as sparse:
            sparse.truncate(LOAN_GIB * GIB)
        warm = program("lendfsctl"), "warm", holes
        wait_until(lambda: not lab.run(warm, check=False).returncode, "the file to be warm", 300)

    def watch(label: str, event: Callable[[], object], left_gib: float) -> None:
        reader = lab.start_load(file, cap, pattern="random", seconds=3600)
        time.sleep(0.5)
        began, before = time.monotonic(), lender.status()["RssAnon"]
        event()
        while lender.status()["RssAnon"] > left_gib * GIB and time.monotonic() < began + 60:
            time.sleep(0.1)
        freed = (before - lender.status()["RssAnon"]) / GIB
        report.figure(f"{label}: the other's slowest read", reader.stop().worst_ms, "ms",
                      f"{freed:.1f} GiB returned in {time.monotonic() - began:.1f} s", at_most=10)

    fill()
    watch("nothing happens", lambda: time.sleep(3), LOAN_GIB + 1)
    lend(LOAN_GIB * 512)
    watch("the loan halves", lambda: lender.ctl("reload"), LOAN_GIB / 2 + 0.2)
    lend(LOAN_GIB * 1024 + 512)
    lender.ctl("reload")
    fill()
    watch("the file is deleted", holes.unlink, 0.5)
    fill()
    watch("the borrower leaves", large.stop, 0.5)
    report.figure("its gets that timed out", other.count("gets.failed"), "", at_most=0)
