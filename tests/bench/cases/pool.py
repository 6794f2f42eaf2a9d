"""What a pool that is smaller than the data gives, and how it is shared."""

import time
from collections import OrderedDict

from harness import KIB, MIB, PAGE, Lab, drop_cache, program

from .. import Report, case
from ..plot import line_chart
from ..rig import Reader, Rig

STRATEGIES = "non-inclusive", "exclusive"


def _lru_hit_ratio(lab: Lab, rig: Rig, pattern: str, runs: list[int], capacity: int) -> float:
    """The percentage of the last run that one LRU would hit, on the very same reads."""
    cache: OrderedDict[str, None] = OrderedDict()
    for order, ops in enumerate(runs):
        hits = 0
        for page in lab.run([program("programs/load"), "trace", f"--pattern={pattern}",
                             f"--ops={ops}", f"--order={order}", rig.source]).stdout.split():
            hits += page in cache
            cache[page] = None
            cache.move_to_end(page)
            if len(cache) > capacity:
                cache.popitem(last=False)
    return 100 * hits / runs[-1]


def _hit_ratio(rig: Rig, reader: Reader, pattern: str, runs: list[int]) -> float:
    """The percentage of the last run that the device did not serve."""
    for order, ops in enumerate(runs):
        from_disk, pages = rig.from_disk(reader, pattern=pattern, ops=ops, order=order, threads=16)
    return 100 - 100 * from_disk / pages


@case
def uniform(lab: Lab, report: Report) -> None:
    """Uniform reads of 768 MiB, with 256 MiB local and 256 MiB lent."""
    rig = Rig(lab, file=768)
    alone = _hit_ratio(rig, rig.start(pool=0), "random", [rig.pages // 2, 30_000])
    report.figure("hit ratio, local RAM alone", alone, "%")
    for strategy in STRATEGIES:
        reader = rig.start(pool=256, strategy=strategy)
        report.figure(f"hit ratio, {strategy}",
                      _hit_ratio(rig, reader, "random", [rig.pages * 3 // 2, 50_000]), "%",
                      at_least=alone + 100 / 3 - 5 if strategy == "exclusive" else None)


def _skewed(lab: Lab, report: Report, pattern: str, warming_passes: int) -> None:
    rig = Rig(lab, file=768)
    runs = [rig.pages * warming_passes, rig.pages]
    inclusive, exclusive = (_hit_ratio(rig, rig.start(pool=256, strategy=strategy), pattern, runs)
                            for strategy in STRATEGIES)
    for label, other, margin in (
            ("non-inclusive", inclusive, 1),
            ("one 512 MiB LRU", _lru_hit_ratio(lab, rig, pattern, runs, 512 * MIB // PAGE), 5)):
        report.figure(f"exclusive's hit ratio, above {label}", exclusive - other, "points",
                      f"{exclusive:.1f}% against {other:.1f}%", at_least=-margin)


@case
def zipf(lab: Lab, report: Report) -> None:
    """Zipf reads (exponent 0.99) of 768 MiB, with 256 MiB local and 256 MiB lent."""
    _skewed(lab, report, "zipf", warming_passes=8)


@case
def exponential(lab: Lab, report: Report) -> None:
    """Exponential reads (mean a fifth of the file), on the same set-up."""
    _skewed(lab, report, "exponential", warming_passes=4)


@case
def epochs(lab: Lab, report: Report) -> None:
    """Shuffled epochs over 512 MiB of 128 KiB files, with 64 MiB local and 256 MiB lent."""
    rig = Rig(lab, file=1, local=64, room=1024)
    data_sets = {"first": 45, "second": 40}
    names = {data: [f"{data}{index}" for index in range(4096)] for data in data_sets}
    for data in data_sets:
        files = [rig.disk.path / name for name in names[data]]
        lab.write(files, 128 * KIB, block=128 * KIB, threads=8)
        drop_cache(*files)
    rig.start(pool=256)
    for data, target in data_sets.items():
        for epoch in range(1, 5):
            with rig.disk.counting() as reads:
                pages = lab.read([rig.mount / name for name in names[data]], rig.cap, threads=4,
                                 pattern="shuffle", block=128 * KIB, no_advice=True).pages
            report.share(f"the {data} data set, epoch {epoch}, from RAM", pages - reads.pages,
                         pages, at_least=target if epoch == 4 else None)


@case
def two_jobs(lab: Lab, report: Report) -> None:
    """Two jobs in 128 MiB cgroups, the daemon outside: one fits, and one is four times over."""
    rig = Rig(lab, file=512, local=128, room=64)
    small_pages = 64 * MIB // PAGE
    lab.make_file(rig.disk.path / "small", small_pages * PAGE)
    large = rig.start(daemon_capped=False)
    small = Reader(lab, rig.mount / "small", lab.cap(128))
    small.read(pattern="shuffle", threads=16)
    for number, target in (1, None), (2, 10), (3, 1):
        report.share(f"the large job, pass {number}, from the disk",
                     *rig.from_disk(large, pattern="shuffle", threads=16), at_most=target)
        small.read(pattern="shuffle")
    rig.borrower.settle()
    # With its local copy gone, whatever the device does not serve must have been sent.
    drop_cache(small.file)
    from_disk, _ = rig.from_disk(small, pattern="shuffle", threads=16)
    report.share("the small job's pages, sent", max(small_pages - from_disk, 0), small_pages,
                 at_most=1)


@case
def two_borrowers(lab: Lab, report: Report) -> None:
    """Two equal borrowers of one 256 MiB lender, the second arriving when it is full."""
    late, late_cap = lab.node("late"), lab.cap(64)
    rig = Rig(lab, file=512, local=64)
    early = rig.warm(rig.start(pool=256))
    mount = late.mount(rig.disk.path, lab.path / "late", late_cap)
    late.wait_for(rig.lender)
    loads = [lab.start_load(file, cap, pattern="random", block=16 * KIB, threads=4, seconds=60)
             for file, cap in ((early.file, early.cap), (mount / "file", late_cap))]
    time.sleep(15)
    for name, node in ("first", rig.borrower), ("second", late):
        report.share(f"held by the {name} after 15 s", node.peer(rig.lender)["pages"],
                     256 * MIB // PAGE, at_least=40)
    for load in loads:
        load.stop()


@case
def pool_size(lab: Lab, report: Report) -> None:
    """Speed-up against the pool's size: random 4 KiB reads of 512 MiB, with 128 MiB local."""
    rig = Rig(lab, file=512, local=128)
    with rig.bare() as reader:
        bare = reader.iops(seconds=3)
    series: dict[str, list[tuple[float, float]]] = {strategy: [] for strategy in STRATEGIES}
    for pool in 0, 192, 320, 448, 576:
        for strategy in STRATEGIES:
            speed = rig.warm(rig.start(pool, strategy=strategy)).iops()
            report.ratio(f"{pool} MiB, {strategy}, to the bare disk", speed, bare, "IOPS")
            series[strategy].append((pool, speed / bare))
    report.plot("speed-up", line_chart(
        "Random reads of 512 MiB with 128 MiB of local RAM, on a 1 ms disk",
        "pool size (MiB)", "speed-up over the bare disk", series))
