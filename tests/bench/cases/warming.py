"""How fast `lendfsctl warm` is, and what it leaves for the storage to do."""

import json
import os
import time
from pathlib import Path
from typing import Any

from harness import KIB, MIB, PAGE, Lab, program
from harness.volume import Volume

from .. import Report, case
from ..rig import DISK_LATENCY_US, DISK_MIB_PER_S, Rig

FILE_MIB, SMALL_FILES, SMALL_BYTES = 512, 4000, 16 * KIB


def control(lab: Lab, command: str, path: Path) -> dict[str, Any]:
    result: dict[str, Any] = json.loads(
        lab.run([program("lendfsctl"), command, "--json", path], timeout=100).stdout)
    return result


@case
def warm_private(lab: Lab, report: Report) -> None:
    """Warming a large file on a private mount."""
    rig = Rig(lab, file=FILE_MIB)
    with rig.bare(warm=False) as bare:
        yardstick = bare.scan()
    ours = rig.start()
    speed = FILE_MIB * MIB / 1e6 / control(lab, "warm", ours.file)["seconds"]
    report.ratio("warm, to reading the bare file", speed, yardstick, "MB/s", at_least=0.9)
    with rig.disk.counting() as reads:
        again = control(lab, "warm", ours.file)
    report.share("read from the disk by a second warm", reads.pages, rig.pages, at_most=0.1)
    report.figure("a second warm", again["seconds"], "s")
    from_disk, pages = rig.from_disk(ours, pattern="shuffle", threads=4)
    report.share("then read from the disk", from_disk, pages, at_most=2)
    steps = control(lab, "measure", ours.file)["steps"]
    for name, step in steps.items():
        report.figure(f"lendfsctl measure: {name}", step["median_us"], "us")


@case
def warm_volume(lab: Lab, report: Report) -> None:
    """Warming on one node of a volume, and reading on the others."""
    disk = lab.disk(2 * FILE_MIB)
    lab.make_file(disk.path / "file", FILE_MIB * MIB)
    (disk.path / "small").mkdir()
    for number in range(SMALL_FILES):
        (disk.path / "small" / str(number)).write_bytes(os.urandom(SMALL_BYTES))
    os.sync()
    volume = Volume(lab, disk.path, nodes=3, lend="320M").start()
    disk.speed(DISK_LATENCY_US, DISK_MIB_PER_S)
    time.sleep(0.1)  # for the files' stamps to settle

    warmer, *readers = volume.paths("file")
    with disk.counting() as reads:
        seconds = control(lab, "warm", warmer)["seconds"]
    report.figure("warm", FILE_MIB * MIB / 1e6 / seconds, "MB/s")
    report.share("read from the disk by it", reads.bytes, FILE_MIB * MIB, "bytes",
                 at_most=102)
    for reader, pattern in zip(readers, ("sequential", "shuffle")):
        with disk.counting() as reads:
            lab.read(reader, pattern=pattern, block=64 * KIB)
        report.share(f"by another node then, {pattern}", reads.pages,
                     FILE_MIB * MIB // PAGE, at_most=2)

    warmer, reader, _ = volume.paths("small")
    report.figure("warm, files of 16 KiB", SMALL_FILES / control(lab, "warm", warmer)["seconds"],
                  "files/s")
    with disk.counting() as reads:
        for file in reader.iterdir():
            file.read_bytes()
    report.share("read from the disk by another node then", reads.bytes,
                 SMALL_FILES * SMALL_BYTES, "bytes", at_most=2)
