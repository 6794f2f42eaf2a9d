"""How fast reads are when the pool has room, and that lendfs costs little when it cannot help."""

import json

from harness import KIB, MIB, PAGE, Lab, drop_cache

from .. import Report, case
from ..rig import DISK_MIB_PER_S, Reader, Rig, alternate


@case
def random(lab: Lab, report: Report) -> None:
    """Random 4 KiB reads of 1 GiB, with 256 MiB of local RAM."""
    rig = Rig(lab)

    def on_each_disk(reader: Reader) -> tuple[float, float, float]:
        one, sixteen = reader.iops(), reader.iops(threads=16)
        rig.disk.speed(8000, DISK_MIB_PER_S)
        hard_disk = reader.iops(seconds=4)
        rig.slow_down()
        return one, sixteen, hard_disk

    with rig.bare() as reader:
        bare = on_each_disk(reader)
    with rig.bindfs() as reader:
        bindfs = reader.iops(), reader.iops(threads=16)
    floor = rig.floor()
    ours = rig.warm(rig.start(), block=PAGE)

    with rig.disk.counting() as reads:
        one, floor_one = alternate(ours.iops, floor.iops, rounds=5)
    report.ratio("1 thread, to the bare disk", one, bare[0], "IOPS", at_least=10)
    report.ratio("1 thread, to floor", one, floor_one, "IOPS", at_least=0.9)
    report.ratio("1 thread, to bindfs", one, bindfs[0], "IOPS")
    report.figure("1 thread, read from the disk meanwhile", reads.pages, "pages")

    sixteen, floor_sixteen = alternate(lambda: ours.iops(threads=16),
                                       lambda: floor.iops(threads=16))
    report.ratio("16 threads, to floor", sixteen, floor_sixteen, "IOPS", at_least=0.9)
    report.ratio("16 threads, to the bare disk", sixteen, bare[1], "IOPS", at_least=2)
    report.ratio("16 threads, to bindfs", sixteen, bindfs[1], "IOPS")

    rig.disk.speed(8000, DISK_MIB_PER_S)
    hard_disk, = alternate(ours.iops)
    report.ratio("1 thread, to a bare 8 ms disk", hard_disk, bare[2], "IOPS", at_least=60)


@case
def one_hit(lab: Lab, report: Report) -> None:
    """The time of one peer hit, step by step, as lendfsctl measure gives it."""
    rig = Rig(lab, file=64)
    file = rig.start().file
    steps = json.loads(rig.borrower.ctl("measure", "--json", file).stdout)["steps"]
    for name, step in steps.items():
        report.figure(name, step["median_us"], "us")


@case
def passes(lab: Lab, report: Report) -> None:
    """Shuffled passes over a file four times local RAM."""
    rig = Rig(lab)
    ours = rig.start()
    for number, target in (1, None), (2, 10), (3, 1):
        report.share(f"pass {number}, from the disk",
                     *rig.from_disk(ours, pattern="shuffle", threads=16), at_most=target)
    report.share("then through mmap, from the disk",
                 *rig.from_disk(ours, pattern="random", mmap=True, threads=4, ops=20000), at_most=1)


@case
def fits(lab: Lab, report: Report) -> None:
    """A working set of 128 MiB, which fits in local RAM."""
    rig = Rig(lab, file=128)
    ours = rig.warm(rig.start(), block=PAGE)
    with rig.bare() as reader:
        reader.scan()
        speed, bare = alternate(lambda: ours.iops(seconds=1), lambda: reader.iops(seconds=1),
                                rounds=5)
    report.ratio("random reads, to the bare directory", speed, bare, "IOPS", at_least=0.85)
    report.share("sent", rig.borrower.count("puts.sent"), rig.pages, at_most=1)


@case
def cold_scan(lab: Lab, report: Report) -> None:
    """A cold scan of 2 GiB past a 512 MiB pool that holds a random set, with filter = on."""
    rig = Rig(lab, file=384, room=2048)
    stream = lab.make_file(rig.disk.path / "stream", 2048 * MIB)
    with rig.bindfs(stream, warm=False) as reader:
        bindfs = reader.read(block=MIB, length=512 * MIB).mb_per_s
    with rig.bare(stream, warm=False) as reader:
        bare = reader.scan()
    random_set = rig.warm(rig.start(pool=512, filter="on"))

    sent = rig.borrower.count("puts.sent")
    speed = Reader(lab, rig.mount / stream.name, rig.cap).scan()
    rig.borrower.settle()
    report.ratio("the scan, to the bare disk", speed, bare, "MB/s", at_least=0.9)
    report.ratio("the scan, to bindfs", speed, bindfs, "MB/s")
    report.share("sent", rig.borrower.count("puts.sent") - sent, 2048 * MIB // PAGE, at_most=5)

    drop_cache(random_set.file)
    lost, pages = rig.from_disk(random_set, pattern="shuffle", block=16 * KIB, threads=2)
    report.share("the random set, still pooled", pages - lost, pages, at_least=95)


@case
def reread(lab: Lab, report: Report) -> None:
    """A sequential reread of 1 GiB from the pool, with filter = off."""
    rig = Rig(lab)
    floor, ours = rig.floor(), rig.start(filter="off")
    ours.read(block=MIB, passes=2)
    rig.borrower.settle()
    with rig.disk.counting() as reads:
        speed, yardstick = alternate(ours.scan, floor.scan)
    report.ratio("the reread, to floor", speed, yardstick, "MB/s", at_least=0.8)
    report.share("from the disk", reads.pages, 3 * rig.pages)


@case
def rescan(lab: Lab, report: Report) -> None:
    """A file three times local RAM, scanned five times with the default settings."""
    rig = Rig(lab, file=768)
    with rig.bare(warm=False) as reader:
        reader.scan()
        bare = reader.scan()
    ours = rig.start()
    for number in range(1, 6):
        with rig.disk.counting() as reads:
            speed = ours.scan()
        report.ratio(f"scan {number}, to the bare disk", speed, bare, "MB/s",
                     at_least=2 if number == 5 else None)
    report.share("scan 5, from the disk", reads.pages, rig.pages)
