"""Jobs that read files whole, and what that costs the whole machine beside a yardstick."""

import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable, Mapping, Optional, Sequence

from harness import BUILD, MIB, Cap, Lab, Node, Result, program
from harness.busy import DataSet
from harness.disk import Store
from harness.lab import Setting
from harness.node import Option
from harness.system import Word, processor_seconds

from .report import Report, number
from .rig import DISK_LATENCY_US, DISK_MIB_PER_S

JOB_MIB = 256


@dataclass
class Cost:
    """Of one turn, or of several added up. `opens` counts those that went each way."""

    ops: int = 0
    bytes: int = 0
    seconds: float = 0
    processor_seconds: float = 0
    from_store: int = 0
    opens: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.ops + other.ops, self.bytes + other.bytes, self.seconds + other.seconds,
                    self.processor_seconds + other.processor_seconds,
                    self.from_store + other.from_store, self.opens + other.opens)

    @property
    def mb_per_s(self) -> float:
        return self.bytes / self.seconds / 1e6

    @property
    def seconds_per_gb(self) -> float:
        return self.processor_seconds / self.bytes * 1e9

    @property
    def copies(self) -> float:
        return self.from_store / self.bytes

    def ways(self) -> str:
        counts = ", ".join(f"{count} {way}" for way, count in sorted(self.opens.items()))
        return f"; opens {counts}" if counts else ""

    def story(self) -> str:
        return f"{self.copies:.0%} from the store{self.ways()}"


def _opens(nodes: Sequence[Node]) -> Counter[str]:
    counts = [node.stats().get("opens", {}) for node in nodes]
    return Counter({way: sum(each.get(way, 0) for each in counts)
                    for way in ("cached", "direct", "passthrough")})


def cost_of(work: Callable[[], Result], store: Optional[Store] = None,
            nodes: Sequence[Node] = ()) -> Cost:
    opens, stored = _opens(nodes), store.reads().bytes if store else 0
    busy = processor_seconds()
    result = work()
    busy = processor_seconds() - busy
    return Cost(result.ops, result.bytes, result.seconds, busy,
                store.reads().bytes - stored if store else 0, _opens(nodes) - opens)


def take_turns(*sides: Callable[[int], Cost], rounds: int = 3) -> list[Cost]:
    """Each side's total. They take turns, so that drift in the machine touches all alike, and
    each is told the round."""
    turns = [[side(turn) for side in sides] for turn in range(rounds)]
    return [sum(column, Cost()) for column in zip(*turns)]


def compare(report: Report, label: str, ours: Cost, theirs: Cost, at_least: Optional[float] = None,
            processor_at_most: Optional[float] = None) -> None:
    report.figure(label, ours.mb_per_s / theirs.mb_per_s, "x",
                  f"{number(ours.mb_per_s)} against {number(theirs.mb_per_s)} MB/s; {ours.story()}",
                  at_least=at_least)
    report.ratio("  its processor time", ours.seconds_per_gb, theirs.seconds_per_gb, "s a GB",
                 at_most=processor_at_most)


@dataclass
class Job:
    """Reads a data set's files as one contender shows them, and checks every byte."""

    data: DataSet
    root: Path
    cap: Cap
    nodes: Sequence[Node] = ()
    zeros: bool = False

    def read(self, names: Optional[Sequence[str]] = None, block: int = MIB,
             **options: Setting) -> Cost:
        names = names or self.data.names
        if self.zeros:  # the ceiling has no folders
            names = [Path(name).name for name in names]
        listing = self.data.listing(self.root, names, "job")
        return cost_of(lambda: self.data.lab.read(listing, self.cap, list=True, whole=True,
                                                  block=block, zeros=self.zeros, **options),
                       self.data.disk, self.nodes)

    def fill_pool(self, block: int = MIB, **options: Setting) -> "Job":
        """Reads it all until the disk is hardly asked, as a job's first epochs would."""
        self.data.disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
        for _ in range(4):
            if self.read(None, block, **options).copies < 0.02:
                break
            self.nodes[0].settle(0.1)
        return self


def bare(data: DataSet, ram_mib: int = JOB_MIB) -> Job:
    return Job(data, data.disk.path, data.lab.cap(ram_mib))


def ceiling(data: DataSet, way: str) -> Job:
    return Job(data, data.lab.ceiling(way, data.file_bytes), data.lab.cap(JOB_MIB), zeros=True)


def through_lendfs(data: DataSet, options: Mapping[str, Option], ram_mib: int = JOB_MIB,
                   lab: Optional[Lab] = None, pool_mib: int = 2048, build: Path = BUILD,
                   prefix: Callable[[Node], Sequence[Word]] = lambda node: ()) -> Job:
    """The reference set-up: the daemon shares the job's cap, and a lender is outside it.

    A further cluster needs a `lab` of its own. The job's nodes are the borrower and any lender.
    """
    lab = lab or data.lab
    nodes = lab.nodes("borrower", *(["lender"] if pool_mib else []))
    for node in nodes:
        node.build = build
    borrower, cap = nodes[0], lab.cap(ram_mib)
    for lender in nodes[1:]:
        lender.lend(f"{pool_mib}M", None, prefix(lender))
    root = borrower.mount(data.disk.path, lab.path / "mount", cap, prefix(borrower), **options)
    borrower.wait_for(*nodes[1:])
    # What has only just changed is rightly not kept, and for longer not shared.
    time.sleep(max(0.1, data.settled_at - time.monotonic()) if "volume" in options else 0.1)
    return Job(data, root, cap, nodes)


def basic_features(lab: Lab) -> dict[str, Option]:
    """The option that switches the newer kernel features off. A release that uses none lacks it."""
    known = lab.run([program("lendfs"), "--check", "-c", "/dev/null", "-o",
                     "kernel_features=basic"], check=False).returncode == 0
    if not known:
        print("  this lendfs has no kernel_features option")
    return {"kernel_features": "basic"} if known else {}
