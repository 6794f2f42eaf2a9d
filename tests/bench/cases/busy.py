"""Clusters in which every node trains on one volume, with default settings."""

import functools
import statistics
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Callable, Iterator, Optional

from harness import KIB, MIB, PAGE, Cap, Lab, drop_cache, resident_pages
from harness.busy import SETTLING_SECONDS, BusyCluster, DataSet, Epoch
from harness.node import Option

from .. import Report, case
from ..pytorch import python
from ..rig import DISK_LATENCY_US, DISK_MIB_PER_S, allocation_ms, seconds_until

RAM_MIB, DATA_MIB, FILE = 768, 1250, 3 * MIB
SIZES = {"100 KiB": 100 * KIB, "3 MiB": FILE, "64 MiB": 64 * MIB}


def _start(lab: Lab, nodes: int = 4, ram: int = RAM_MIB, data: int = DATA_MIB, file: int = FILE,
           room: int = 0, **options: Option) -> BusyCluster:
    files = DataSet(lab, data, file, room)
    files.disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
    return BusyCluster(files, nodes, ram, **options).start()


def _judge(report: Report, label: str, epoch: Callable[[], Epoch], second: Optional[float] = 10,
           later: float = 2, epochs: int = 4) -> list[Epoch]:
    done = [epoch() for _ in range(epochs)]
    times = ", ".join(f"{each.seconds:.1f}" for each in done)
    report.figure(f"{label}epoch 2, from the store", done[1].percent, "%", f"epochs of {times} s",
                  at_most=second)
    report.figure(f"{label}the worst later one", max(each.percent for each in done[2:]), "%",
                  at_most=later)
    return done


def _each_size(report: Report, nodes: int, ram: int, data: int, second: Optional[float] = 10,
               later: float = 2, **options: Option) -> None:
    kills = 0
    for label, size in SIZES.items():
        with Lab() as lab:
            cluster = _start(lab, nodes, ram, data, size, 0, **options)
            _judge(report, f"{label}: ", cluster.epoch, second, later)
            kills += cluster.oom_kills()
    report.figure("OOM kills", kills, "", at_most=0)


@case
def busy_4(lab: Lab, report: Report) -> None:
    """4 nodes of 768 MiB deal out 1,250 MiB of files, in a new order every epoch."""
    _each_size(report, 4, RAM_MIB, DATA_MIB)


@case
def busy_16(lab: Lab, report: Report) -> None:
    """16 nodes of 384 MiB, with data of 40% of that."""
    _each_size(report, 16, 384, 16 * 384 * 2 // 5)


@case
def busy_all(lab: Lab, report: Report) -> None:
    """Each of 4 nodes reads all of the data, in an order of its own."""
    cluster = _start(lab)
    first = _judge(report, "", functools.partial(cluster.epoch, everything=True), epochs=3)[0]
    report.figure("epoch 1, from the store", first.from_store / (first.read / 4), "copies",
                  at_most=1.2)


@case
def busy_90(lab: Lab, report: Report) -> None:
    """4 nodes with lend = 90%, and data of 70% of their RAM."""
    _each_size(report, 4, RAM_MIB, 4 * RAM_MIB * 7 // 10, None, 10, lend="90%")


@case
def busy_twice(lab: Lab, report: Report) -> None:
    """4 nodes, with data twice their pool. At least 45% is to come from RAM."""
    _each_size(report, 4, RAM_MIB, 4 * RAM_MIB, None, 55)


@case
def busy_join(lab: Lab, report: Report) -> None:
    """A fifth node joins four; later one is drained and resumed."""
    cluster = _start(lab)
    cluster.epoch()
    cluster.join()
    report.figure("read from the store again", sum(cluster.epoch().percent for _ in range(2)), "%",
                  "in two epochs", at_most=3)
    report.figure("the new node holds", cluster.lent_mib()[-1], "MiB")
    cluster.nodes[0].ctl("drain")
    cluster.nodes[0].ctl("resume")
    time.sleep(2)
    report.figure("after a drain and a resume", sum(cluster.epoch().percent for _ in range(2)), "%",
                  "in two epochs", at_most=3)


@case
def busy_switch(lab: Lab, report: Report) -> None:
    """4 nodes whose pool is full of hits all read 256 MiB of other files."""
    cluster = _start(lab, data=2048 + 2 * 256)
    names, count = cluster.data.names, 256 * MIB // FILE
    cluster.data.names = names[2 * count:]
    for _ in range(3):
        cluster.epoch()
    with cluster.data.disk.counting() as reads:
        for load in [load for i in range(4) for load in cluster.start_reading(i, names[:count])]:
            load.wait()
    report.figure("in one order, from the store", reads.bytes / (count * FILE), "copies",
                  at_most=1.2)
    cluster.epoch()
    cluster.data.names = names[count:2 * count]
    report.figure("each in its own, from the store",
                  cluster.epoch(everything=True).from_store / (count * FILE), "copies")


@contextmanager
def _training_job(data: DataSet, roots: list[Path],
                  caps: list[Cap]) -> Iterator[Callable[[], Epoch]]:
    """Yields a function that runs an epoch on every node."""
    script = Path(__file__).parent.parent / "train.py"
    ranks = [data.lab.spawn([python(), "-I", script, data.listing(root, data.names, str(rank)),
                             rank, len(roots)], cap, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
             for rank, (root, cap) in enumerate(zip(roots, caps))]

    def answers() -> int:
        return sum(int(rank.stdout.readline()) for rank in ranks if rank.stdout)

    def epoch() -> Epoch:
        began = time.monotonic()
        with data.disk.counting() as reads:
            for rank in ranks:
                print(file=rank.stdin, flush=True)
            read = answers()
        return Epoch(time.monotonic() - began, read, reads.bytes)

    answers()
    yield epoch
    for rank in ranks:
        rank.communicate()


@case
def busy_pytorch(lab: Lab, report: Report) -> None:
    """A PyTorch DataLoader with 2 workers on each of 4 nodes of 1 GiB; data 40% of that."""
    ram = 1024
    lab.run([python(), "-c", "import torch"])  # or one node alone would pay for its libraries
    cluster = _start(lab, ram=ram, data=4 * ram * 2 // 5)
    data = cluster.data
    with _training_job(data, [cluster.root(node) for node in cluster.nodes], cluster.caps) as epoch:
        ours = _judge(report, "", epoch)
    report.figure("OOM kills", cluster.oom_kills(), "", at_most=0)

    # Here the nodes share one page cache. A real one would hold a quarter of its next share.
    bare = []
    with _training_job(data, [data.disk.path] * 4, [lab.cap(ram) for _ in range(4)]) as epoch:
        for _ in range(3):
            bare.append(epoch())
            data.drop_cache(keep_one_in=4)
    report.ratio("epoch 1, to the bare directory's", ours[0].seconds, bare[0].seconds, "s")
    report.ratio("later epochs, to the bare directory's",
                 statistics.mean(each.seconds for each in ours[1:]),
                 statistics.mean(each.seconds for each in bare[1:]), "s")
    sooner = sum(bare[-1].seconds - each.seconds for each in ours[1:])
    report.figure("time saved, by the first node's stats",
                  cluster.nodes[0].stats()["time_saved_seconds"], "s",
                  f"its later epochs ended {sooner:.1f} s sooner")


@contextmanager
def _training(cluster: BusyCluster) -> Iterator[list[Epoch]]:
    """Fills the pool and the page caches, and then runs epochs for as long as the block does."""
    for _ in range(2):
        cluster.epoch()
    done: list[Epoch] = []
    stop = threading.Event()

    def train() -> None:
        while not stop.is_set():
            done.append(cluster.epoch())

    with ThreadPoolExecutor() as pool:
        job = pool.submit(train)
        try:
            yield done
        finally:
            stop.set()
        job.result()


def _turns(lab: Lab, ours: tuple[Path, Cap], theirs: tuple[Path, Cap],
           rounds: int, block: int = MIB) -> tuple[float, float]:
    """Each file's speed in MB/s. They take turns, since the job takes processors from both."""
    turns = [[lab.read(*side, block=block, pattern="random", seconds=0.1).mb_per_s
              for side in (ours, theirs)] for _ in range(rounds)]
    return statistics.mean(turn[0] for turn in turns), statistics.mean(turn[1] for turn in turns)


@case
def busy_allocate(lab: Lab, report: Report) -> None:
    """On one of 4 training nodes, a program allocates half of the RAM."""
    cluster, plain = _start(lab), lab.cap(RAM_MIB)
    filler = lab.make_file(lab.path / "filler", RAM_MIB * MIB)
    ours, theirs = [], []
    with _training(cluster):
        for _ in range(7):
            drop_cache(filler)
            lab.read(filler, plain, block=MIB)
            theirs.append(allocation_ms(plain, RAM_MIB // 2))
            ours.append(allocation_ms(cluster.caps[0], RAM_MIB // 2))
            time.sleep(2)
    report.ratio("allocating 384 MiB, to over page cache", statistics.median(ours),
                 statistics.median(theirs), "ms", at_most=1.5)
    report.figure("OOM kills", cluster.oom_kills(), "", at_most=0)


@case
def busy_owner(lab: Lab, report: Report) -> None:
    """On one of 4 training nodes, a program rereads a file of half the RAM, outside the mount."""
    cluster, plain, size = _start(lab), lab.cap(RAM_MIB), RAM_MIB // 2 * MIB
    disk, other = lab.disk(RAM_MIB), lab.disk(RAM_MIB)
    file, twin = (lab.make_file(each.path / "file", size) for each in (disk, other))
    lab.read(twin, plain, block=MIB, passes=2)
    for each in disk, other:
        each.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
    with _training(cluster) as epochs:
        reader = lab.start_load(file, cluster.caps[0], block=MIB, seconds=3600)
        report.figure("until 95% of the file is cached",
                      seconds_until(lambda: resident_pages(file) * PAGE >= 0.95 * size, 60), "s",
                      at_most=10)
        time.sleep(1)
        reader.stop()
        with disk.counting() as reads, other.counting() as twins:
            speeds = _turns(lab, (file, cluster.caps[0]), (twin, plain), 100)
    report.ratio("then its speed, to that with no lendfs", *speeds, "MB/s", at_least=0.98)
    report.figure("read from its disk meanwhile", reads.bytes / MIB, "MiB",
                  f"{twins.bytes / MIB:.0f} MiB with no lendfs")
    report.figure("the job's last epoch, from the store", epochs[-1].percent, "%",
                  f"the nodes lend {cluster.lent_mib()} MiB")
    report.figure("OOM kills", cluster.oom_kills(), "", at_most=0)


@case
def busy_hot(lab: Lab, report: Report) -> None:
    """One of 4 nodes rereads 256 MiB of the volume, beside its part of the pool."""
    size = 256 * MIB
    cluster, plain = _start(lab, data=DATA_MIB - 256, room=512), lab.cap(RAM_MIB)
    _, twin = (lab.make_file(cluster.data.disk.path / name, size) for name in ("hot", "twin"))
    time.sleep(SETTLING_SECONDS)
    hot = cluster.root(cluster.nodes[0]) / "hot", cluster.caps[0]
    for _ in range(2):
        cluster.epoch()
    for side in hot, (twin, plain):
        lab.read(*side, block=MIB, passes=2)

    def compare(label: str, block: int, rounds: int, target: Optional[float]) -> None:
        before = cluster.nodes[0].count("reads.pages")
        ours, theirs = _turns(lab, hot, (twin, plain), rounds, block)
        missed = (cluster.nodes[0].count("reads.pages") - before) * PAGE / MIB
        report.figure(f"{label}, to bare", ours / theirs, "x", f"{ours:,.0f} against {theirs:,.0f} "
                      f"MB/s; the node took {missed:,.0f} MiB from the pool", at_least=target)

    compare("reads of 4 KiB", PAGE, 30, 0.9)
    compare("reads of 1 MiB", MIB, 30, 0.9)
    with _training(cluster):
        lab.read(*hot, block=MIB, pattern="random", seconds=10)
        compare("the same while that node trains too", MIB, 40, None)
