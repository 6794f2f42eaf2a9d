"""A cluster in which every node trains: each has a memory cap, lends, and reads one data set."""

import random
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Optional, Sequence

from .cap import Cap
from .cluster import reload
from .lab import Lab
from .load import Load, drop_cache
from .node import Node, Option
from .system import MIB

SETTLING_SECONDS = 3.2  # a file that is younger is not shared
WORKERS = 2


@dataclass
class Epoch:
    seconds: float
    read: int
    from_store: int

    @property
    def percent(self) -> float:
        return 100 * self.from_store / self.read


class DataSet:
    """Files of one size, on a slow disk of their own. `room` is MiB for further files."""

    def __init__(self, lab: Lab, mib: int, file_bytes: int, room: int = 0) -> None:
        self.lab, self.file_bytes = lab, file_bytes
        self._other_sizes: dict[str, int] = {}
        self.disk = lab.disk((mib + room) * 9 // 8 + 128)
        self.names = [f"{i // 500}/{i}" for i in range(mib * MIB // file_bytes)]
        for name in self.names[::500]:
            (self.disk.path / name).parent.mkdir()
        lab.write(self.listing(self.disk.path, self.names), 0, list=True, block=MIB, threads=2)
        lab.run(["sync", "--file-system", self.disk.path])
        self.drop_cache()
        self.settled_at = time.monotonic() + SETTLING_SECONDS

    def add(self, name: str, size: int) -> None:
        """Makes a further file, which can be listed but is not among `names`."""
        self.lab.make_file(self.disk.path / name, size)
        self._other_sizes[name] = size
        self.settled_at = time.monotonic() + SETTLING_SECONDS

    def listing(self, root: Path, names: Sequence[str], label: str = "all") -> Path:
        path = self.lab.path / f"{label}.list"
        path.write_text("".join(f"{self._other_sizes.get(name, self.file_bytes)} {root / name}\n"
                                for name in names))
        return path

    def drop_cache(self, keep_one_in: int = 0) -> None:
        drop_cache(*(self.disk.path / name for i, name in enumerate(self.names)
                     if not keep_one_in or i % keep_one_in))


class BusyCluster:
    """Every setting but the volume's name has its default, unless it is given here.

    Each daemon runs inside its node's cap, as do its readers.
    """

    def __init__(self, data: DataSet, nodes: int, ram_mib: int, **options: Option) -> None:
        self.lab, self.data, self.ram_mib = data.lab, data, ram_mib
        self.options: dict[str, Option] = {"volume": "data", **options}
        self.nodes: list[Node] = []
        self.caps: list[Cap] = []
        self._random = random.Random(1)
        for _ in range(nodes):
            self._add()

    def _add(self) -> None:
        self.nodes.append(self.lab.node(f"node{len(self.nodes)}"))
        self.nodes[-1].default_lend = True
        self.caps.append(self.lab.cap(self.ram_mib))

    def _mount(self, node: Node, cap: Cap) -> None:
        node.mount(self.data.disk.path, self.root(node), cap, (), **self.options)

    def root(self, node: Node) -> Path:
        return self.lab.path / node.name

    def start(self) -> "BusyCluster":
        for node, cap in zip(self.nodes, self.caps):
            self._mount(node, cap)
        for node in self.nodes:
            node.wait_for(*(peer for peer in self.nodes if peer is not node))
        time.sleep(max(0, self.data.settled_at - time.monotonic()))
        return self

    def join(self) -> None:
        self._add()
        self._mount(self.nodes[-1], self.caps[-1])
        reload(*self.nodes[:-1])
        for node in self.nodes[:-1]:
            node.wait_for(self.nodes[-1])
            self.nodes[-1].wait_for(node)

    def start_reading(self, index: int, names: Sequence[str], root: Optional[Path] = None,
                      passes: int = 1) -> list[Load]:
        """One node's workers read these files, each whole, and check every byte."""
        node = self.nodes[index]
        return [self.lab.start_load(self.data.listing(root or self.root(node), names[i::WORKERS],
                                                      f"{node.name}-{i}"),
                                    self.caps[index], list=True, block=MIB, passes=passes)
                for i in range(min(WORKERS, len(names)))]

    def start_epoch(self, everything: bool = False, root: Optional[Path] = None) -> list[Load]:
        """Deals the files out in a new order, or gives each node all of them in one of its own."""
        def shuffled() -> list[str]:
            return self._random.sample(self.data.names, len(self.data.names))

        order, count = shuffled(), len(self.nodes)
        return [load for i in range(count)
                for load in self.start_reading(i, shuffled() if everything else order[i::count],
                                               root)]

    def epoch(self, everything: bool = False, root: Optional[Path] = None) -> Epoch:
        began = time.monotonic()
        with self.data.disk.counting() as reads:
            read = sum(load.wait().bytes for load in self.start_epoch(everything, root))
        return Epoch(time.monotonic() - began, read, reads.bytes)

    def lent_mib(self) -> list[int]:
        return [node.count("lender.bytes") // MIB for node in self.nodes]

    def oom_kills(self) -> int:
        return sum(cap.oom_kills() for cap in self.caps)
