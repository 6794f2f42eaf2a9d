"""Pooled data that a job short of RAM reads whole, against the least that FUSE can cost."""

from typing import Optional

from harness import KIB, MIB, Lab
from harness.busy import DataSet
from harness.lockstat import Lockstat
from harness.node import Option

from .. import Report, case
from ..report import number
from ..streaming import JOB_MIB, basic_features, ceiling, compare, take_turns, through_lendfs

SHARD = 24 * MIB
READERS = {"1 reader": 1, "2 readers": 2, "16 readers": 16}


def _shards(lab: Lab, report: Report, at_least: Optional[float], processor_at_most: Optional[float],
            **options: Option) -> None:
    data = DataSet(lab, 3 * JOB_MIB, SHARD)
    theirs = ceiling(data, "direct")
    ours = through_lendfs(data, options).fill_pool(threads=2)
    for processes, fork in ("one process", False), ("a process for each file", True):
        for label, threads in READERS.items():
            mine, best = take_turns(lambda _: ours.read(threads=threads, fork=fork),
                                    lambda _: theirs.read(threads=threads, fork=fork), rounds=2)
            compare(report, f"{label}, {processes}", mine, best, at_least, processor_at_most)


@case
def shards(lab: Lab, report: Report) -> None:
    """32 pooled shards, three times the job's RAM, in 1 MiB reads, to `ceiling direct peer`."""
    _shards(lab, report, 0.85, 1.2)


@case
def shards_volume(lab: Lab, report: Report) -> None:
    """The shards in a volume, to `ceiling direct peer`."""
    _shards(lab, report, 0.85, 1.2, volume="data")


@case
def shards_basic(lab: Lab, report: Report) -> None:
    """The shards with kernel_features = basic, to `ceiling direct peer`."""
    _shards(lab, report, None, None, **basic_features(lab))


@case
def shards_volume_basic(lab: Lab, report: Report) -> None:
    """The shards in a volume with kernel_features = basic, to `ceiling direct peer`."""
    _shards(lab, report, None, None, volume="data", **basic_features(lab))


def _shards_8k(lab: Lab, report: Report, **options: Option) -> None:
    data = DataSet(lab, 3 * JOB_MIB, SHARD)
    theirs = ceiling(data, "cached")
    ours = through_lendfs(data, options).fill_pool(threads=2, block=8 * KIB)
    halves = data.names[:16], data.names[16:]
    for job in ours, theirs:
        job.read(halves[1], 8 * KIB, threads=2)
    for processes, fork in ("one process", False), ("a process for each file", True):
        for label, threads in READERS.items():
            mine, best = take_turns(
                lambda turn: ours.read(halves[turn], 8 * KIB, threads=threads, fork=fork),
                lambda turn: theirs.read(halves[turn], 8 * KIB, threads=threads, fork=fork),
                rounds=2)
            compare(report, f"{label}, {processes}", mine, best, 0.75)


@case
def shards_8k(lab: Lab, report: Report) -> None:
    """The shards in 8 KiB reads, to `ceiling cached peer`."""
    _shards_8k(lab, report)


@case
def shards_8k_volume(lab: Lab, report: Report) -> None:
    """The shards in a volume, in 8 KiB reads, to `ceiling cached peer`."""
    _shards_8k(lab, report, volume="data")


def _locks(data: DataSet, report: Report, label: str, **options: Option) -> None:
    shown, target = 6, 25
    with Lab() as lab:
        stats = {name: Lockstat(lab.path) for name in ("borrower", "lender")}
        job = through_lendfs(data, options, JOB_MIB + 64, lab,
                             prefix=lambda node: stats[node.name].prefix).fill_pool(threads=4)
        borrower, lender = job.nodes
        with stats["borrower"].watch(borrower.pid) as mounts, \
                stats["lender"].watch(lender.pid) as lenders:
            cost = job.read(threads=64, passes=2)
    report.figure(f"{label}: the streams", cost.mb_per_s, "MB/s", cost.story())
    gb = cost.bytes / 1e9
    for daemon, locks in ("mount", mounts), ("lender", lenders):
        for rank, lock in enumerate(lock for lock in locks if lock.seconds):
            if rank < shown or gb / lock.seconds < target:
                report.figure(f"  {daemon}: {lock.name}", gb / lock.seconds, "GB/s",
                              f"held {number(lock.seconds / gb * 1000)} ms and "
                              f"{number(lock.holds / gb)} times a GB"
                              + (f"; the busiest of {lock.alike}" if lock.alike > 1 else ""),
                              at_least=target)


@case
def locks(lab: Lab, report: Report) -> None:
    """64 threads stream pooled shards: the rate at which each busy lock would saturate."""
    data = DataSet(lab, 64 * 12, 12 * MIB)
    _locks(data, report, "private")
    _locks(data, report, "volume", volume="data")
