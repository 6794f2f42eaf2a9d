"""Stores that the pool cannot beat, or has nothing of, against the bare directory."""

import time
from typing import Optional, Sequence

from harness import GIB, KIB, MIB, Cap, Lab, Node, drop_cache
from harness.busy import DataSet
from harness.disk import Store
from harness.node import Option
from harness.system import touch_free_memory

from .. import Report, case
from ..report import number
from ..streaming import JOB_MIB, Cost, Job, bare, basic_features, compare, cost_of, take_turns
from ..streaming import through_lendfs

ROUNDS = 3


def _from_store(job: Job, names: Sequence[str], threads: int) -> Cost:
    """Both sides read the same files, so neither may find what the other left cached."""
    drop_cache(*(job.data.disk.path / name for name in names))
    touch_free_memory(2 * JOB_MIB)
    return job.read(names, threads=threads)


def _fast_store(lab: Lab, report: Report, at_least: Optional[float], **options: Option) -> None:
    file = 32 * MIB
    files_a_turn = {1: 8, 16: 16}
    data = DataSet(lab, (GIB + ROUNDS * sum(files_a_turn.values()) * file) // MIB, file)
    data.disk.speed(1000)
    ours, theirs = through_lendfs(data, options), bare(data)
    unread = iter(data.names)

    def measure(label: str, turns: list[list[str]], streams: int, target: Optional[float]) -> None:
        mine, plain = take_turns(lambda turn: _from_store(ours, turns[turn], streams),
                                 lambda turn: _from_store(theirs, turns[turn], streams),
                                 rounds=len(turns))
        compare(report, label, mine, plain, target)

    measure("the first GiB, 1 stream", [[next(unread) for _ in range(GIB // file)]], 1, None)
    plan = {streams: [[next(unread) for _ in range(count)] for _ in range(ROUNDS)]
            for streams, count in files_a_turn.items()}
    for label in "new files", "the same files again":
        for streams, turns in plan.items():
            measure(f"{label}, {streams} at once", turns, streams, at_least)


@case
def fast_store(lab: Lab, report: Report) -> None:
    """Streams from a 1 ms store with no limit on bandwidth, to the bare directory."""
    _fast_store(lab, report, 0.85)


@case
def fast_store_volume(lab: Lab, report: Report) -> None:
    """The fast store as a volume, to the bare directory."""
    _fast_store(lab, report, 0.85, volume="data")


@case
def fast_store_basic(lab: Lab, report: Report) -> None:
    """The fast store with kernel_features = basic, to the bare directory."""
    _fast_store(lab, report, None, **basic_features(lab))


@case
def fast_store_volume_basic(lab: Lab, report: Report) -> None:
    """The fast store as a volume with kernel_features = basic, to the bare directory."""
    _fast_store(lab, report, None, volume="data", **basic_features(lab))


@case
def far_store(lab: Lab, report: Report) -> None:
    """Streams from a store 8 ms away, with no pool and 1 GiB of RAM, to the bare directory."""
    data = DataSet(lab, 64 * 12, 12 * MIB, room=256)
    data.add("long", 256 * MIB)
    data.disk.speed(8000)
    ours, theirs = through_lendfs(data, {}, 1024, pool_mib=0), bare(data, 1024)

    def cold(job: Job, names: Sequence[str], block: int) -> Cost:
        job.cap.call(lambda: drop_cache(*(job.root / name for name in names)))
        drop_cache(*(data.disk.path / name for name in names))
        touch_free_memory(1024)
        return job.read(names, block, threads=len(names))

    for size, block in ("1 MiB", MIB), ("128 KiB", 128 * KIB):
        for names in ["long"], data.names:
            mine, plain = take_turns(lambda _: cold(ours, names, block),
                                     lambda _: cold(theirs, names, block), rounds=2)
            compare(report, f"reads of {size}, {len(names)} at once", mine, plain, 0.85)


@case
def many_readers(lab: Lab, report: Report) -> None:
    """500 threads of random 4 KiB reads from a file server, with no pool, to the bare directory."""
    served = lab.folder("served")
    lab.write(served / "file", 2 * GIB, block=MIB, threads=2)  # the server keeps it in RAM
    node = lab.node("borrower")

    def read(root: Store, cap: Cap, nodes: Sequence[Node] = ()) -> Cost:
        file = (lab.path / "mount" if nodes else root.path) / "file"
        cap.call(lambda: drop_cache(file, root.path / "file"))
        return cost_of(lambda: lab.read(file, cap, pattern="random", threads=500, seconds=1),
                       root, nodes)

    for ms in 8, 40:
        behind, plain = (lab.slow_store(served, f"{name}{ms}", ms * 1000)
                         for name in ("behind", "bare"))
        cap, plain_cap = lab.cap(JOB_MIB), lab.cap(JOB_MIB)
        node.mount(behind.path, lab.path / "mount", cap)
        time.sleep(0.1)
        mine, theirs = take_turns(lambda _: read(behind, cap, [node]),
                                  lambda _: read(plain, plain_cap))
        rates = [cost.ops / cost.seconds for cost in (mine, theirs)]
        report.figure(f"{ms} ms away", rates[0] / rates[1], "x",
                      f"{number(rates[0])} against {number(rates[1])} IOPS; {mine.story()}",
                      at_least=0.85)
        report.ratio("  its processor time", mine.processor_seconds / mine.ops * 1e6,
                     theirs.processor_seconds / theirs.ops * 1e6, "us a read")
        node.stop()
