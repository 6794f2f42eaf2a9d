"""One mount whose pages lie at several lenders, to see what a change of membership costs it."""

import time
from typing import Optional

from .lab import Lab
from .load import drop_cache
from .node import Node
from .system import KIB, MIB, PAGE, Word, program, wait_until


def reload(*nodes: Node) -> None:
    """Has these nodes take up the lab's present members."""
    for node in nodes:
        node.write_config()
        node.ctl("reload")


class Cluster:
    """Sizes are in MiB. With `volume`, the pages are shared ones."""

    def __init__(self, lab: Lab, lenders: int, file: int, lend: int,
                 volume: Optional[str] = None) -> None:
        self.lab, self.lend, self.pages = lab, lend, file * MIB // PAGE
        self.disk = lab.slow_disk(file * 9 // 8 + 32)
        lab.make_file(self.disk.path / "file", file * MIB)
        self.reader = lab.node("reader")
        self.lenders = lab.nodes(*(f"lender{i}" for i in range(lenders)))
        for lender in self.lenders:
            self.start(lender)
        self.volume, self.file = volume or "none", lab.path / "mount" / "file"
        self.mount()
        time.sleep(0.1)  # what is read within a clock tick of a change is rightly not kept

    def start(self, lender: Node) -> None:
        lender.lend(f"{self.lend}M")

    def mount(self) -> None:
        self.reader.mount(self.disk.path, self.file.parent, filter="off",
                          volume=self.volume)
        self.reader.wait_for(*self.lenders)

    def fullest(self) -> Node:
        return max((lender for lender in self.lenders if lender.running()),
                   key=lambda lender: lender.count("lender.pages"))

    def warm(self) -> None:
        """Returns once the whole file is pooled."""
        warm: list[Word] = [program("lendfsctl"), "warm", self.file]
        wait_until(lambda: self.lab.run(warm, check=False).returncode == 0, "the file to be warm")

    def add_lender(self) -> Node:
        others = [node for node in self.lab.members if node.running()]
        self.lenders.append(self.lab.node(f"lender{len(self.lenders)}"))
        self.start(self.lenders[-1])
        reload(*others)
        self.reader.wait_for(self.lenders[-1])
        return self.lenders[-1]

    def misses(self) -> int:
        """Reads and checks every page, with none in local RAM. Returns what the device served."""
        drop_cache(self.file)
        with self.disk.counting() as reads:
            self.lab.read(self.file, pattern="shuffle", block=32 * KIB, threads=2)
        return reads.pages

    def losses(self) -> int:
        """The same without what was rightly passed over, of which it allows for half the file."""
        before = self.reader.passed_over()
        return self.misses() - min(self.reader.passed_over() - before, self.pages // 2)
