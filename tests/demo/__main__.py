"""Shows the same reads with and without lendfs, on real daemons and a real slow disk."""

import os
import shutil
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path

from harness import MIB, PAGE, Cap, Lab, Result, SlowDisk, Unavailable, drop_cache
from harness.busy import BusyCluster, DataSet, Epoch

FILE_MIB, LOCAL_MIB, POOL_MIB = 384, 96, 512
FILE_PAGES = FILE_MIB * MIB // PAGE
NODES, NODE_MIB, SET_MIB = 4, 384, 600
SECONDS = 5
BAR_WIDTH = 20


def bold(text: str) -> str:
    return f"\033[1m{text}\033[0m" if sys.stdout.isatty() and "NO_COLOR" not in os.environ else text


def step(title: str, story: str) -> None:
    print(f"\n{bold(title)}\n{textwrap.fill(story, 78)}\n", flush=True)


@dataclass
class Stage:
    """Runs readers in the cap, and shows how they get on."""

    lab: Lab
    disk: SlowDisk
    cap: Cap

    def random_reads(self, label: str, file: Path) -> Result:
        return self._watch(label, file, pattern="random", seconds=SECONDS)

    def one_pass(self, label: str, file: Path) -> Result:
        return self._watch(label, file, pattern="shuffle", threads=16)

    def _watch(self, label: str, file: Path, pattern: str, threads: int = 1,
               seconds: int = 0) -> Result:
        start, shown_at = self.disk.reads().pages, time.monotonic()
        load = self.lab.start_load(file, self.cap, pattern=pattern, threads=threads,
                                   seconds=seconds, progress=True)

        def line(result: Result, done: float) -> str:
            from_disk = min((self.disk.reads().pages - start) / max(result.pages, 1), 1)
            bar = "#" * round(min(done, 1) * BAR_WIDTH)
            return (f"  {label:<13} [{bar:.<{BAR_WIDTH}}] {result.iops:7,.0f} reads/s, "
                    f"{from_disk:4.0%} from the disk")

        for result in load.progress():
            done = result.seconds / seconds if seconds else result.ops / FILE_PAGES
            if sys.stdout.isatty():
                width = shutil.get_terminal_size().columns - 1
                print(line(result, done)[:width], end="\r", flush=True)
            elif time.monotonic() - shown_at > 2 and done < 1:
                shown_at = time.monotonic()
                print(line(result, done), flush=True)
        result = load.wait()
        print(line(result, 1), flush=True)
        return result


def show(lab: Lab) -> None:
    step("1. A node with too little RAM",
         f"A {FILE_MIB} MiB file lies on a disk that takes 1 ms a read. A program with "
         f"{LOCAL_MIB} MiB of RAM reads it at random, 4 KiB at a time, and checks every byte.")
    cap, disk = lab.cap(LOCAL_MIB), lab.disk(FILE_MIB + 128)
    stage = Stage(lab, disk, cap)
    file = lab.make_file(disk.path / "data", FILE_MIB * MIB)
    lab.read(file, cap, pattern="shuffle", block=16 * PAGE)  # its own cache starts full
    disk.speed(1000, 250)
    before = stage.random_reads("bare disk", file)
    drop_cache(file)

    step("2. A neighbour lends its spare RAM",
         f"Two daemons start on loopback: `lendfs --lend-only` offers {POOL_MIB} MiB, and "
         f"`lendfs DIR` mounts over the directory, inside the same {LOCAL_MIB} MiB. The program "
         "reads the whole file twice on 16 threads, and what it cannot keep goes to the neighbour.")
    busy, neighbour = lab.nodes("busy", "neighbour")
    neighbour.lend(f"{POOL_MIB}M")
    busy.mount(disk.path, cap=cap)
    busy.wait_for(neighbour)
    stage.one_pass("first pass", file)
    stage.one_pass("second pass", file)

    step("3. The same reads again", "The same program, path and RAM as in step 1.")
    after = stage.random_reads("with lendfs", file)
    print(f"\n  $ lendfsctl stats\n{textwrap.indent(busy.ctl('stats').stdout, '  ')}", end="")

    step("4. The neighbour dies", "After kill -9 of the lender, reads go back to the disk.")
    neighbour.kill()
    stage.random_reads("lender gone", file)

    print("\n" + bold(f"{before.iops:,.0f} reads a second without lendfs, {after.iops:,.0f} with "
                      f"it: {after.iops / before.iops:.1f}x. Every byte was right."))


def show_busy_cluster(lab: Lab) -> None:
    def line(label: str, epoch: Epoch) -> Epoch:
        print(f"  {label:<22} {epoch.seconds:4.1f} s, {epoch.percent:3.0f}% from the disk",
              flush=True)
        return epoch

    step("5. Every node is busy",
         f"{NODES} nodes of {NODE_MIB} MiB train on {SET_MIB} MiB of files, which are dealt out in "
         "a new order every epoch. No node can hold them all, and none is idle. Each mounts the "
         "directory as one shared volume, with default settings.")
    data = DataSet(lab, SET_MIB, MIB)
    data.disk.speed(1000, 250)
    cluster = BusyCluster(data, NODES, NODE_MIB)
    cluster.epoch(root=data.disk.path)
    data.drop_cache(keep_one_in=NODES)  # here they share a page cache, which real nodes do not
    before = line("bare disk, epoch 2", cluster.epoch(root=data.disk.path))
    data.drop_cache()
    cluster.start()
    after = [line(f"with lendfs, epoch {number}", cluster.epoch()) for number in (1, 2, 3)][-1]
    table = cluster.nodes[0].ctl("stats", "--cluster").stdout
    print(f"\n  $ lendfsctl stats --cluster\n{textwrap.indent(table, '  ')}")
    print(bold(f"An epoch takes {before.seconds:.1f} s without lendfs, and {after.seconds:.1f} s "
               "with it. Every byte was right."))


def main() -> int:
    if os.geteuid() != 0:
        print("The demo needs root, for its slow disk and its memory cap: run `sudo make demo`.",
              file=sys.stderr)
        return 1
    try:
        for act in show, show_busy_cluster:
            with Lab() as lab:
                act(lab)
    except Unavailable as reason:
        print(f"The demo cannot run here: {reason}.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted. The daemons, disks and caps are gone.")
        return 130
    print("The daemons, disks and caps are gone. README.md shows how to set up real nodes.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
