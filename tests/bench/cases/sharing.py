"""Shared volumes on real daemons: copies read from the store, and how fast the pool serves."""

import functools
import math
import os
import random
import time
from pathlib import Path

from harness import KIB, MIB, PAGE, Cap, Lab, drop_cache
from harness.lab import Setting
from harness.volume import Volume

from .. import Report, case
from ..rig import DISK_LATENCY_US, DISK_MIB_PER_S, Reader, alternate

SMALL_FILES = int(os.environ.get("LENDFS_SMALL_FILES", 50_000))


@case
def cold_start(lab: Lab, report: Report) -> None:
    """Cold nodes that all read one file of 128 MiB at once, and all lend."""
    size = 128 * MIB
    disk = lab.disk(512)
    volume = Volume(lab, disk.path, nodes=16, lend="64M").start()
    everyone = volume.nodes
    for count, pattern, block in ((3, "sequential", MIB), (16, "sequential", MIB),
                                  (16, "shuffle", 16 * KIB)):
        file = lab.make_file(disk.path / f"{pattern}{count}", size)
        disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
        volume.nodes = everyone[:count]
        with disk.counting() as reads:
            results = volume.read_at_once(file.name, pattern=pattern, block=block)
        report.figure(f"{count} nodes, {pattern}, from the disk", reads.bytes / size, "copies",
                      f"in {max(result.seconds for result in results):.1f} s", at_most=1.2)
        drop_cache(*volume.paths(file.name))


def _make_small_files(lab: Lab, root: Path) -> dict[str, int]:
    """From 4 to 200 KiB and mostly small, 500 to a folder. Returns their sizes."""
    generator = random.Random(1)
    sizes = {}
    for index in range(SMALL_FILES):
        size = min(4 * KIB * math.exp(generator.expovariate(1)), 200 * KIB)
        sizes[f"{index // 500}/{index}"] = int(size)
        (root / str(index // 500)).mkdir(exist_ok=True)
    lab.write(_list(lab, root, sizes), 0, list=True, block=MIB, threads=2)
    lab.run(["sync", "--file-system", root])
    return sizes


def _list(lab: Lab, root: Path, sizes: dict[str, int]) -> Path:
    path = lab.path / "list"
    path.write_text("".join(f"{size} {root / name}\n" for name, size in sizes.items()))
    return path


@case
def small_files(lab: Lab, report: Report) -> None:
    """50,000 small files in shuffled order, pooled by another node, on the 1 ms disk."""
    disk = lab.disk(SMALL_FILES // 36 + 256)
    names = _make_small_files(lab, disk.path)
    volume = Volume(lab, disk.path, nodes=2, lenders=1, lend="1536M", fallback="off").start()
    warmer, reader = volume.nodes
    assert warmer.mountpoint and reader.mountpoint
    cap = lab.cap(256)

    def files_per_second(root: Path, **options: Setting) -> float:
        return lab.read(_list(lab, root, names), cap, list=True, pattern="shuffle", block=MIB,
                        no_advice=True, **options).iops

    def bare_speed(threads: int) -> float:
        for name in names:
            descriptor = os.open(disk.path / name, os.O_RDONLY)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(descriptor)
        return files_per_second(disk.path, threads=threads, seconds=3, ops=SMALL_FILES)

    disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
    bare = {threads: bare_speed(threads) for threads in (1, 8)}
    disk.speed(0, 0)
    files_per_second(warmer.mountpoint, threads=8)
    warmer.stop()
    disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
    for threads, target in (1, 3), (8, None):
        for checks in "check", "never":
            volume.restart(reader, outside_changes=checks, fallback="auto")
            with disk.counting() as reads:
                ours = files_per_second(reader.mountpoint, threads=threads)
            label = f"{threads} reading, outside_changes = {checks}"
            report.ratio(f"{label}, to bare", ours, bare[threads], "files/s", at_least=target)
            report.figure(f"{label}, disk", reads.requests, "reads")


@case
def small_pieces(lab: Lab, report: Report) -> None:
    """The first read of 1,000 files of 100 KiB, in pieces of 4 KiB, on the 1 ms disk."""
    disk = lab.disk(256)
    contents = {str(name): random.Random(name).randbytes(100 * KIB) for name in range(1000)}
    for name, data in contents.items():
        (disk.path / name).write_bytes(data)
    lab.run(["sync", "--file-system", disk.path])
    reader = Volume(lab, disk.path, nodes=2, lenders=1, lend="256M").start().nodes[1]
    assert reader.mountpoint
    disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)

    def files_per_second(root: Path) -> float:
        for name in contents:
            drop_cache(disk.path / name)
        began = time.monotonic()
        for name, data in contents.items():
            with open(root / name, "rb", buffering=0) as file:
                assert b"".join(iter(functools.partial(file.read, PAGE), b"")) == data
        return len(contents) / (time.monotonic() - began)

    report.ratio("to bare", files_per_second(reader.mountpoint), files_per_second(disk.path),
                 "files/s")


@case
def shared_scan(lab: Lab, report: Report) -> None:
    """A sequential read of 1 GiB that another node has pooled."""
    size = 1024 * MIB
    disk = lab.disk(1280)
    file = lab.make_file(disk.path / "file", size)
    volume = Volume(lab, disk.path, nodes=2, lenders=1, lend="1280M").start()
    disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
    first, second = (Reader(lab, path, lab.cap(256)) for path in volume.paths(file.name))
    cap = lab.cap(256)
    floor = Reader(lab, lab.floor(lab.path / "floor", cap), cap, zeros=True)
    report.figure("the first node's cold read", first.scan(), "MB/s")
    with disk.counting() as reads:
        speed, yardstick = alternate(second.scan, floor.scan)
    report.ratio("the second node's, to floor", speed, yardstick, "MB/s", at_least=0.7)
    report.share("from the disk", reads.pages, 3 * size // PAGE, at_most=2)


@case
def checkpoint(lab: Lab, report: Report) -> None:
    """Eight processes load 512 MiB by mmap, from a 1 ms store with no bandwidth limit."""
    size, processes = 512 * MIB, 8
    disk = lab.disk(768)
    file = lab.make_file(disk.path / "checkpoint", size)
    volume = Volume(lab, disk.path, nodes=1, lenders=1, lend="768M")
    path, = volume.paths(file.name)
    disk.speed(DISK_LATENCY_US, 0)

    def load(path: Path, cap: Cap, sharded: bool) -> float:
        share = size // processes if sharded else size
        began = time.monotonic()
        for each in [lab.start_load(path, cap, mmap=True, block=MIB, length=share,
                                    offset=rank * share % size) for rank in range(processes)]:
            each.wait()
        speed = size / 1e6 / (time.monotonic() - began)
        drop_cache(path)
        return speed

    def cold(cap: Cap, sharded: bool) -> float:
        volume.start()
        return load(path, cap, sharded)

    cap = lab.cap(1024)
    for sharded, label in (False, "each loads all"), (True, "each loads an eighth"):
        first, pooled, bare = alternate(functools.partial(cold, cap, sharded),
                                        functools.partial(load, path, cap, sharded),
                                        functools.partial(load, file, cap, sharded))
        report.ratio(f"{label}, cold, to bare", first, bare, "MB/s", at_least=0.9)
        report.ratio(f"{label}, pooled, to bare", pooled, bare, "MB/s", at_least=0.9)
