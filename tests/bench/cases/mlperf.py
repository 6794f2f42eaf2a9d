"""Workloads with the file and record sizes of MLPerf Storage, scaled down to a volume of 3 nodes.

No accelerator is emulated: the readers go as fast as they can. These are not MLPerf results.
"""

import random
import time
from pathlib import Path
from typing import Optional, Sequence

from harness import MIB, Cap, Lab, Load, Node, Result, drop_cache
from harness.busy import SETTLING_SECONDS, WORKERS, BusyCluster, DataSet
from harness.system import touch_free_memory

from .. import Report, case
from ..report import number
from ..rig import DISK_LATENCY_US, DISK_MIB_PER_S
from ..streaming import Cost, cost_of

NODES, RAM_MIB, DATA_MIB = 3, 768, 850


class Side:
    """The nodes, with lendfs or without."""

    def __init__(self, data: DataSet, roots: Sequence[Path], caps: Sequence[Cap],
                 daemons: Sequence[Node] = ()) -> None:
        self.data, self.roots, self.caps, self.daemons = data, roots, caps, daemons

    def run(self, shares: Sequence[Sequence[str]], block: int, verb: str = "read") -> Cost:
        """Each node takes its share of the files."""
        def start(node: int) -> Load:
            files, lab = [self.roots[node] / name for name in shares[node]], self.data.lab
            if verb == "write":
                return lab.start_load(files, self.caps[node], verb, block=block,
                                      length=self.data.file_bytes)
            return lab.start_load(files, self.caps[node], block=block, whole=True, threads=WORKERS)

        def work() -> Result:
            began = time.monotonic()
            moved = sum(load.wait().bytes for load in [start(node) for node in range(NODES)])
            return Result(0, moved, time.monotonic() - began, 0)

        touch_free_memory(DATA_MIB)
        return cost_of(work, self.data.disk, self.daemons)


def _sides(data: DataSet) -> tuple[Side, Side]:
    data.disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S, writes=True)
    cluster = BusyCluster(data, NODES, RAM_MIB).start()
    return (Side(data, [cluster.root(node) for node in cluster.nodes], cluster.caps, cluster.nodes),
            Side(data, [data.disk.path] * NODES, [data.lab.cap(RAM_MIB) for _ in range(NODES)]))


def _show(report: Report, label: str, ours: Cost, bare: Cost, copies: Optional[float]) -> None:
    report.figure(label, ours.mb_per_s, "MB/s", f"bare {number(bare.mb_per_s)}{ours.ways()}")
    report.figure("  processor time", ours.seconds_per_gb, "s a GB",
                  f"bare {number(bare.seconds_per_gb)}")
    if copies:
        report.figure("  read from the store", ours.copies, "copies", f"bare {number(bare.copies)}",
                      at_most=copies)


def _train(lab: Lab, report: Report, file_bytes: int, block: int) -> None:
    data = DataSet(lab, DATA_MIB, file_bytes)
    ours, bare = _sides(data)
    generator = random.Random(1)

    def epoch(side: Side) -> Cost:
        order = generator.sample(data.names, len(data.names))
        return side.run([order[node::NODES] for node in range(NODES)], block)

    first, later = epoch(ours), epoch(ours) + epoch(ours) + epoch(ours)
    data.drop_cache()
    _show(report, "epoch 1", first, epoch(bare), 1.2)
    # Here the nodes share one page cache. A real one would hold a third of its next share.
    data.drop_cache(keep_one_in=NODES)
    _show(report, "later epochs", later, epoch(bare), 0.1)


@case
def unet3d(lab: Lab, report: Report) -> None:
    """Files of 147 MB, each read whole, and dealt out anew in every epoch."""
    _train(lab, report, 146_600_000, MIB)


@case
def resnet50(lab: Lab, report: Report) -> None:
    """Files of 143 MB, read in records of 115 KB."""
    _train(lab, report, 1251 * 114_660, 114_660)


@case
def cosmoflow(lab: Lab, report: Report) -> None:
    """Files of 2.8 MB, each in one read."""
    _train(lab, report, 2_828_000, 2_828_000)


@case
def checkpointing(lab: Lab, report: Report) -> None:
    """Each node writes and syncs a shard of 160 MiB; then twice restores another node's."""
    shard = 160
    data = DataSet(lab, shard, shard * MIB, room=2 * NODES * shard)
    ours, bare = _sides(data)

    def shares(side: Side, shift: int) -> list[list[str]]:
        return [[f"{'lendfs' if side is ours else 'bare'}-{(node + shift) % NODES}"]
                for node in range(NODES)]

    def restore(side: Side, shift: int) -> Cost:
        # The nodes share the store's page cache here, as real ones would not.
        drop_cache(*(data.disk.path / name for name, in shares(side, 0)))
        return side.run(shares(side, shift), MIB)

    written = ours.run(shares(ours, 0), MIB, "write")
    settled_at = time.monotonic() + SETTLING_SECONDS
    _show(report, "writing", written, bare.run(shares(bare, 0), MIB, "write"), None)
    plain = restore(bare, 1)
    time.sleep(max(0, settled_at - time.monotonic()))
    _show(report, "the first restore", restore(ours, 1), plain, 1.2)
    _show(report, "a later one", restore(ours, 2), plain, 0.1)
