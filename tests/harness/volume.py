"""Several nodes that mount one directory as a shared volume, each at a path of its own."""

from pathlib import Path
from typing import Optional, Sequence

from .lab import Lab, Setting
from .load import Result
from .node import Node, Option
from .system import wait_until


class Volume:
    """`lenders` mount nothing. If there are none, the nodes that mount lend too."""

    def __init__(self, lab: Lab, source: Path, nodes: int, lenders: int = 0, lend: str = "128M",
                 **options: Option) -> None:
        self.lab, self.source, self.lend = lab, source, lend
        self.nodes = lab.nodes(*(f"node{i}" for i in range(nodes)))
        self.lenders = lab.nodes(*(f"lender{i}" for i in range(lenders)))
        self.options: dict[str, Option] = {"volume": "data", "lend": "0" if lenders else lend,
                                           **options}

    def start(self, sources: Optional[Sequence[Path]] = None) -> "Volume":
        """Starts every daemon with empty caches, ending any earlier ones."""
        for node in self.nodes + self.lenders:
            if node.running():
                node.stop()
        for lender in self.lenders:
            lender.lend(self.lend, lend_memory=self.options.get("lend_memory", "lazy"))
        for node, source in zip(self.nodes, sources or [self.source] * len(self.nodes)):
            self.mount(node, source)
        for node in self.nodes:
            self._await_peers(node)
        return self

    def restart(self, node: Node, **options: Option) -> None:
        node.stop()
        self.mount(node, self.source, **options)
        self._await_peers(node)

    def mount(self, node: Node, source: Path, **options: Option) -> None:
        node.mount(source, self.lab.path / node.name, None, (), **{**self.options, **options})

    def _await_peers(self, node: Node) -> None:
        homes = {home.name for home in self.lenders or self.nodes}
        wait_until(lambda: all(peer["state"] == "up" for peer in node.stats()["peers"]
                               if peer["name"] in homes), f"{node.name} to see the lenders")

    def paths(self, name: str) -> list[Path]:
        """One file, through each mount."""
        return [self.lab.path / node.name / name for node in self.nodes]

    def read_at_once(self, name: str, **options: Setting) -> list[Result]:
        """Every node reads the file, and checks every byte."""
        loads = [self.lab.start_load(path, None, "read", **options) for path in self.paths(name)]
        return [load.wait() for load in loads]

    def stored(self) -> int:
        """How many pages the lenders have accepted so far."""
        return sum(node.count("lender.stored") for node in self.lenders or self.nodes)

    def await_stored(self, pages: int) -> None:
        """A read is answered before its pages are put."""
        wait_until(lambda: self.stored() >= pages, f"the lenders to have {pages} pages")
