"""Nodes in network namespaces of their own, in two halves that can be cut apart.

Each half hangs on a router, itself a namespace. Bridges would overflow the kernel's one table of
neighbours. A namespace lasts as long as the process that the lab keeps in it.
"""

import os
import subprocess
import time
from pathlib import Path
from typing import Sequence

from .lab import Lab
from .load import drop_cache
from .node import Node
from .system import KIB, PATIENCE, Unavailable, Word, require_commands, require_root, wait_until


class Namespace:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        holder = lab.spawn(["unshare", "--net", "sh", "-c", "echo; exec sleep infinity"],
                           stdout=subprocess.PIPE)
        assert holder.stdout
        if not holder.stdout.readline():
            raise Unavailable("network namespaces cannot be made here")
        self.pid = holder.pid
        self.prefix: Sequence[Word] = ["nsenter", f"--net=/proc/{self.pid}/ns/net"]
        assert os.readlink(f"/proc/{self.pid}/ns/net") != os.readlink("/proc/self/ns/net")

    def ip(self, *commands: str) -> None:
        self.lab.run([*self.prefix, "ip", "-batch", "-"], input="\n".join(commands) + "\n",
                     timeout=PATIENCE)


class Network:
    """Adds `count` members to the lab. Start each with its `prefixes` entry."""

    def __init__(self, lab: Lab, count: int) -> None:
        require_root("network namespaces")
        require_commands("ip", "unshare", "nsenter")
        self.lab = lab
        self.routers = Namespace(lab), Namespace(lab)
        try:
            self.routers[0].ip(f"link add trunk type veth peer trunk netns {self.routers[1].pid}")
        except AssertionError as failure:
            raise Unavailable("the kernel has no veth devices") from failure
        for side, router in enumerate(self.routers):
            lab.run([*router.prefix, "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"])
            router.ip("link set lo up", f"address add 10.9.0.{side + 1}/24 dev trunk",
                      "link set trunk up")
        self.heal()
        self.prefixes: dict[Node, Sequence[Word]] = {}
        self.nodes = [self._add(index) for index in range(count)]
        self.halves = self.nodes[0::2], self.nodes[1::2]

    def _add(self, index: int) -> Node:
        space, subnet = Namespace(self.lab), f"10.{index % 2}.{index // 2}"
        self.routers[index % 2].ip(f"link add to{index} type veth peer eth0 netns {space.pid}",
                                   f"address add {subnet}.1/24 dev to{index}",
                                   f"link set to{index} up")
        space.ip("link set lo up", f"address add {subnet}.2/24 dev eth0", "link set eth0 up",
                 f"route add default via {subnet}.1")
        node = self.lab.node(f"n{index}", f"{subnet}.2")
        self.prefixes[node] = space.prefix
        return node

    def partition(self) -> None:
        """Packets between the halves vanish, with no error to their senders."""
        for side, router in enumerate(self.routers):
            router.ip(f"route replace blackhole 10.{1 - side}.0.0/16")

    def heal(self) -> None:
        for side, router in enumerate(self.routers):
            router.ip(f"route replace 10.{1 - side}.0.0/16 via 10.9.0.{2 - side}")

    def mount_all(self, source: Path, lend: str, volume: str) -> None:
        for node in self.nodes:
            node.mount(source, self.lab.path / node.name, None, self.prefixes[node], lend=lend,
                       volume=volume, transport="tcp")

    def wait_until_whole(self, timeout: float = PATIENCE) -> float:
        """Waits until each node has seen all the others up, and returns how long that took."""
        began = time.monotonic()
        for node in self.nodes:
            wait_until(lambda: all(peer["state"] == "up" for peer in node.stats()["peers"]),
                       f"{node.name} to see all its peers", timeout)
        return time.monotonic() - began

    def read_everywhere(self, name: str, seed: int = 0) -> float:
        """All nodes read and check the file at once. Returns the slowest read, in milliseconds."""
        files = [self.lab.path / node.name / name for node in self.nodes]
        drop_cache(*files)
        loads = [self.lab.start_load(file, pattern="shuffle", block=64 * KIB, seed=seed)
                 for file in files]
        return max(load.wait().worst_ms for load in loads)
