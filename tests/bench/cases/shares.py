"""How one lender is divided among unlike borrowers, and what a class's quotas hold."""

import contextlib
import itertools
from dataclasses import dataclass
from typing import Optional, Sequence

from harness import KIB, MIB, PAGE, Lab, drop_cache

from .. import Report, case
from ..rig import Reader, Rig

LENT_MIB, LOCAL_MIB, BLOCK = 96, 12, 16 * KIB
MEASURED_MIB = 0, 8, 16, 32, 48, 56, 64, 72, 96


@dataclass
class Workload:
    pattern: str
    mib: int
    ops: int  # in a round


WORKLOADS = Workload("random", 60, 4000), Workload("zipf", 160, 4000), Workload("random", 400, 2000)


class Trio:
    """Each has a disk of its own, which counts its misses."""

    def __init__(self, lab: Lab) -> None:
        self.lab, self.lender = lab, lab.node("lender")
        self.nodes = lab.nodes("uniform", "skewed", "sparse")
        self.disks = [lab.disk(workload.mib * 9 // 8 + 64) for workload in WORKLOADS]
        self.caps = [lab.cap(LOCAL_MIB) for _ in WORKLOADS]
        self.files = [lab.make_file(disk.path / "file", workload.mib * MIB)
                      for disk, workload in zip(self.disks, WORKLOADS)]

    def start(self, lend_mib: int) -> None:
        for node in *self.nodes, self.lender:
            if node.running():
                node.stop()
        self.lender.lend(f"{lend_mib}M")
        for node, disk in zip(self.nodes, self.disks):
            node.extra_config = ""
            node.mount(disk.path, fallback="off")
            node.wait_for(self.lender)

    def fix(self, split_mib: Sequence[float]) -> None:
        for node, mib in zip(self.nodes, split_mib):
            node.extra_config = f"[class default]\nmax = {int(mib * KIB)}K"
            node.write_config()
            node.ctl("reload")

    def misses(self, warming: int, rounds: int) -> list[float]:
        """Each one's pages from its disk, for each round after the warming ones."""
        for _ in range(warming):
            self._round()
        with contextlib.ExitStack() as stack:
            counts = [stack.enter_context(disk.counting()) for disk in self.disks]
            for _ in range(rounds):
                self._round()
        return [count.pages / rounds for count in counts]

    def _round(self) -> None:
        loads = [self.lab.start_load(file, cap, pattern=workload.pattern, ops=workload.ops,
                                     block=BLOCK, threads=2)
                 for file, cap, workload in zip(self.files, self.caps, WORKLOADS)]
        for load in loads:
            load.wait()


def _best_split(measured: Sequence[Sequence[float]], whole_mib: int) -> tuple[int, ...]:
    """Tries every split in whole MiB, taking misses to be straight between the measured sizes."""
    def misses(borrower: int, mib: int) -> float:
        high = next(i for i, size in enumerate(MEASURED_MIB) if i and size >= mib)
        part = (mib - MEASURED_MIB[high - 1]) / (MEASURED_MIB[high] - MEASURED_MIB[high - 1])
        return (1 - part) * measured[high - 1][borrower] + part * measured[high][borrower]

    splits = [(a, b, whole_mib - a - b)
              for a in range(whole_mib + 1) for b in range(whole_mib + 1 - a)]
    return min(splits, key=lambda split: sum(itertools.starmap(misses, enumerate(split))))


@case
def three_borrowers(lab: Lab, report: Report) -> None:
    """Uniform reads of 60 MiB, Zipf reads of 160 MiB and uniform ones of 400 MiB; 96 MiB lent."""
    trio = Trio(lab)
    trio.start(LENT_MIB)
    ours = sum(trio.misses(warming=20, rounds=10))
    held = [node.pooled() * PAGE / MIB for node in trio.nodes]
    whole_mib = round(sum(held))

    trio.start(4 * LENT_MIB)
    measured = []
    for mib in MEASURED_MIB:
        trio.fix([mib] * 3)
        measured.append(trio.misses(warming=3, rounds=2))
    splits: dict[str, tuple[Sequence[float], Optional[float]]] = {
        "the best fixed split": (_best_split(measured, whole_mib), 1.05),
        "an equal split": ([whole_mib / 3] * 3, None)}
    report.figure("held in all", sum(held), "MiB", " + ".join(f"{mib:.0f}" for mib in held))
    for label, (split, target) in splits.items():
        trio.start(4 * LENT_MIB)
        trio.fix(split)
        report.ratio(f"misses, to {label} ({'+'.join(f'{mib:.0f}' for mib in split)})", ours,
                     sum(trio.misses(warming=12, rounds=8)), "pages a round", at_most=target)


@case
def class_minimum(lab: Lab, report: Report) -> None:
    """A 64 MiB class with a minimum, scanned once, while 512 MiB flood a 128 MiB pool."""
    rig = Rig(lab, file=512, local=32, room=64)
    lab.make_file(rig.disk.path / "index", 64 * MIB)
    rig.borrower.extra_config = "[class index]\npath = index\nmin = 64M"
    for label, flood_first in ("an empty pool", False), ("a full pool", True):
        flood = rig.start(pool=128)
        index = Reader(lab, rig.mount / "index", rig.cap)
        if flood_first:
            flood.read(pattern="shuffle", threads=16, block=64 * KIB)
        index.scan()
        rig.warm(flood, block=64 * KIB)
        drop_cache(index.file)
        from_disk, pages = rig.from_disk(index, pattern="shuffle", threads=4)
        report.share(f"kept, if first read into {label}", pages - from_disk, pages, at_least=98)
