"""How long a process holds each of its locks, as tests/lab/lockstat.c records it."""

import contextlib
import functools
import os
import struct
import subprocess
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from .system import program, require_commands

_LOST, _ROW = struct.Struct("=Q"), struct.Struct("=QQQQq")

Totals = Counter[tuple[int, int]]  # by the lock's address, and the place that took it


@dataclass
class Lock:
    """The busiest of `alike` locks that the same code takes, such as a table's shards."""

    name: str
    seconds: float
    holds: int
    alike: int


class Lockstat:
    """Start one process under `prefix`, and then `watch` it."""

    def __init__(self, folder: Path) -> None:
        require_commands("addr2line")
        descriptor, name = tempfile.mkstemp(".locks", dir=folder)
        os.close(descriptor)
        self._file = Path(name)
        self.prefix = ["env", f"LD_PRELOAD={program('lab/lockstat')}", f"LOCKSTAT={name}"]

    @contextlib.contextmanager
    def watch(self, pid: int) -> Iterator[list[Lock]]:
        """Yields a list that, once the block ends, has the locks held in it, the busiest first."""
        locks: list[Lock] = []
        holds_before, ns_before = self._totals()
        yield locks
        holds, ns = self._totals()
        holds.subtract(holds_before)
        ns.subtract(ns_before)
        sites = defaultdict(list)
        for lock, site in +holds:
            sites[lock].append(site)

        def held_ns(lock: int) -> int:
            return max(0, sum(ns[lock, site] for site in sites[lock]))

        known: dict[int, Lock] = {}
        for lock in sorted(sites, key=held_ns, reverse=True):
            kind = next((known[site] for site in sites[lock] if site in known), None)
            if not kind:
                longest = max(sites[lock], key=lambda site: ns[lock, site])
                kind = Lock(_name(pid, longest), held_ns(lock) / 1e9,
                            sum(holds[lock, site] for site in sites[lock]), 0)
                locks.append(kind)
            kind.alike += 1
            known.update(dict.fromkeys(sites[lock], kind))

    def _totals(self) -> tuple[Totals, Totals]:
        data = self._file.read_bytes()
        lost, = _LOST.unpack_from(data)
        assert not lost, f"lockstat had no room for {lost} holds"
        rows = [row for row in _ROW.iter_unpack(data[_LOST.size:]) if row[3]]
        return (Counter({(lock, site): holds for _, lock, site, holds, _ in rows}),
                Counter({(lock, site): ns for _, lock, site, _, ns in rows}))


def _name(pid: int, site: int) -> str:
    bases: dict[str, int] = {}
    for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
        span, *_, path = line.split(maxsplit=5)
        start, end = (int(address, 16) for address in span.split("-"))
        bases.setdefault(path, start)
        if start <= site < end:
            return _source_of(path, site - 1 - bases[path])
    return hex(site)


@functools.cache
def _source_of(path: str, offset: int) -> str:
    found = subprocess.run(["addr2line", "--functions", "--exe", path, hex(offset)],
                           capture_output=True, text=True).stdout.splitlines()
    if len(found) < 2 or found[1].startswith("?"):
        return Path(path).name
    return f"{found[0]}, {Path(found[1].split()[0]).name}"
