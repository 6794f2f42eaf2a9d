"""What training jobs read besides shards: small files, whole, and checkpoints."""

import contextlib
import functools
import itertools
import os
import random
from pathlib import Path
from typing import Iterator, Optional

from harness import GIB, KIB, MIB, Lab, Result, drop_cache, program
from harness.busy import DataSet
from harness.node import Option
from harness.system import touch_free_memory

from .. import Report, case
from ..pytorch import Script, python
from ..report import number
from ..rig import DISK_LATENCY_US, DISK_MIB_PER_S
from ..streaming import Cost, Job, bare, ceiling, compare, cost_of, take_turns, through_lendfs

SMALL, BUFFER = 100 * KIB, 128 * KIB


def _small_files(lab: Lab, mib: int) -> DataSet:
    data = DataSet(lab, mib, SMALL)
    random.Random(1).shuffle(data.names)
    return data


def _batches(data: DataSet, files: int) -> Iterator[list[str]]:
    """Goes round the data set, so that a file has left local RAM when it comes again."""
    names = itertools.cycle(data.names)
    while True:
        yield list(itertools.islice(names, files))


def _compare_files(report: Report, label: str, ours: Cost, theirs: Cost,
                   at_least: Optional[float]) -> None:
    rates = [cost.bytes / SMALL / cost.seconds for cost in (ours, theirs)]
    report.figure(label, rates[0] / rates[1], "x",
                  f"{number(rates[0])} against {number(rates[1])} files/s; {ours.story()}",
                  at_least=at_least)
    report.ratio("  its processor time", ours.seconds_per_gb * SMALL / 1000,
                 theirs.seconds_per_gb * SMALL / 1000, "us a file")


def _small_whole(lab: Lab, report: Report, **options: Option) -> None:
    ram, data = 128, _small_files(lab, 384)
    baseline = os.environ.get("LENDFS_BASELINE")
    with contextlib.ExitStack() as stack:
        ours = through_lendfs(data, options, ram).fill_pool(BUFFER, threads=8)
        if baseline:
            theirs = through_lendfs(data, options, ram, stack.enter_context(Lab()),
                                    build=Path(baseline)).fill_pool(BUFFER, threads=8)
        else:
            theirs = ceiling(data, "direct")
        batches = _batches(data, len(data.names) // 2)
        for threads in 1, 2, 16:
            turns = [next(batches) for _ in range(4)]
            mine, other = take_turns(lambda turn: ours.read(turns[turn], BUFFER, threads=threads),
                                     lambda turn: theirs.read(turns[turn], BUFFER, threads=threads),
                                     rounds=len(turns))
            _compare_files(report, f"{threads} at once, to the "
                           + ("baseline" if baseline else "direct ceiling"), mine, other,
                           1.5 if baseline else None)


@case
def small_whole(lab: Lab, report: Report) -> None:
    """Pooled files of 100 KiB, read whole, to the build that LENDFS_BASELINE names, if any."""
    _small_whole(lab, report)


@case
def small_whole_volume(lab: Lab, report: Report) -> None:
    """The files of 100 KiB in a volume."""
    _small_whole(lab, report, volume="data")


@case
def dataloader(lab: Lab, report: Report) -> None:
    """A PyTorch DataLoader, bound by the processors, over a volume of pooled 100 KiB files."""
    lab.run([python(), "-c", "import torch"])  # or one side alone would pay for its libraries
    ram, data = 640, _small_files(lab, 768)
    ours, theirs = through_lendfs(data, {"volume": "data"}, ram), bare(data, ram)
    loaders = {job.root: Script(lab, "augment.py", job.cap) for job in (ours, theirs)}

    def train(job: Job, names: list[str]) -> Cost:
        def run() -> Result:
            read, seconds = loaders[job.root].ask(listing).split()
            return Result(len(names), int(read), float(seconds), 0)

        listing = data.listing(job.root, names)
        return cost_of(run, data.disk, job.nodes)

    for job in ours, theirs:  # their workers take their share of the RAM
        train(job, data.names[-256:])
    ours.fill_pool(BUFFER, threads=8)
    data.disk.speed(DISK_LATENCY_US)  # or its bandwidth would bound the bare directory
    turns = list(itertools.islice(_batches(data, 1500), 5))
    train(ours, turns[0])
    mine, plain = take_turns(lambda turn: train(ours, turns[1 + turn]),
                             lambda turn: train(theirs, turns[1 + turn]), rounds=4)
    _compare_files(report, "to the bare directory", mine, plain, 0.95)
    report.share("the processors were busy, for bare", plain.processor_seconds,
                 plain.seconds * (os.cpu_count() or 1), "s")
    report.figure("OOM kills", ours.cap.oom_kills() + theirs.cap.oom_kills(), "", at_most=0)


def _load_checkpoint(lab: Lab, report: Report, name: str, ram: int) -> None:
    script, data = Script(lab, "checkpoint.py"), DataSet(lab, 1, MIB, room=1100)
    file, theirs = data.disk.path / name, bare(data, ram)
    script.ask("save", file)

    def load(job: Job, _turn: int = 0) -> Cost:
        """By a new process of the job, with none of the file in local RAM."""
        drop_cache(file)
        job.cap.empty()
        script.ask("start", job.root / name, job.cap.path)
        touch_free_memory(ram)
        cost = cost_of(lambda: Result(1, GIB, float(script.ask("load")), 0), data.disk, job.nodes)
        script.ask("check")
        return cost

    drop_cache(file)
    data.disk.speed(DISK_LATENCY_US)
    with Lab() as cluster:
        ours = through_lendfs(data, {}, ram, cluster)
        sides = [functools.partial(load, job) for job in (ours, theirs)]
        for label, target in ("first", None), ("second", 0.85):
            mine, plain = take_turns(*sides, rounds=1)
            compare(report, f"from the fast store, the {label} load", mine, plain, target)

    data.disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
    with Lab() as cluster:
        ours = through_lendfs(data, {}, ram, cluster)
        drop_cache(file)
        cluster.run([program("lendfsctl"), "warm", ours.root / name], ours.cap)
        pooled = load(ours)
    report.figure(f"pooled, to all of the disk's {DISK_MIB_PER_S} MiB/s",
                  pooled.bytes / pooled.seconds / MIB / DISK_MIB_PER_S, "x",
                  f"{number(pooled.mb_per_s)} MB/s; {pooled.story()}", at_least=3)
    report.figure("  its processor time", pooled.seconds_per_gb, "s a GB")


@case
def load_checkpoint(lab: Lab, report: Report) -> None:
    """safetensors loads 1 GiB that would fit in the job's RAM, to the bare directory."""
    _load_checkpoint(lab, report, "model.safetensors", 1536)


@case
def load_checkpoint_torch(lab: Lab, report: Report) -> None:
    """torch.load loads 1 GiB that would fit in the job's RAM, to the bare directory."""
    _load_checkpoint(lab, report, "model.pt", 2560)
