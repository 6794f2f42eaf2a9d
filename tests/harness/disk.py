"""The lab's stores, which count their own reads: an ext4 on a slow device, and a file server."""

import contextlib
import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from .system import BUILD, LAB, PAGE, PATIENCE, Unavailable, Word
from .system import program, require_fuse, require_root, wait_until


@dataclass
class Reads:
    requests: int = 0
    bytes: int = 0

    @property
    def pages(self) -> int:
        return self.bytes // PAGE


class Store:
    path: Path

    def reads(self) -> Reads:
        """What it has served so far."""
        raise NotImplementedError

    @contextlib.contextmanager
    def counting(self) -> Iterator[Reads]:
        """Yields a count that, once the block ends, holds what the store served inside it."""
        before, count = self.reads(), Reads()
        yield count
        after = self.reads()
        count.requests, count.bytes = after.requests - before.requests, after.bytes - before.bytes


class SlowStore(Store):
    """A mount of tests/lab/slowstore.c. Unlike the disk, it serves hundreds of reads at once."""

    def __init__(self, path: Path, counts: Path) -> None:
        self.path, self.counts = path, counts

    def reads(self) -> Reads:
        calls = json.loads(subprocess.check_output([program("lab/slowstore"), self.counts]))
        return Reads(calls["reads"], calls["bytes"])


class SlowDisk(Store):
    """Starts at full speed. Its files go under `path`."""

    def __init__(self, folder: Path) -> None:
        require_root("the slow disk")
        require_fuse()
        if not os.path.exists("/dev/loop-control"):
            raise Unavailable("the slow disk needs loop devices")
        program("lab/slowdisk")
        self.folder = folder
        self.path = folder / "fs"

    def up(self, mib: int) -> None:
        self._script("up", mib)

    def speed(self, latency_us: int, mib_per_s: int = 0, writes: bool = False) -> None:
        """Slows reads down, and writes if asked; 0 means no limit."""
        self._script("speed", latency_us, mib_per_s, *(["writes"] if writes else []))

    def reads(self) -> Reads:
        fields = self._statistics()
        return Reads(fields[0], fields[2] * 512)

    def await_idle(self) -> None:
        wait_until(lambda: not self._statistics()[8], "the disk to finish its requests")

    def _statistics(self) -> list[int]:
        device = Path((self.folder / "device").read_text().strip()).name
        return [int(field) for field in Path("/sys/block", device, "stat").read_text().split()]

    def close(self) -> None:
        self._script("down")

    def _script(self, verb: str, *arguments: Word) -> None:
        # In a session of its own, so that Ctrl-C cannot kill the disk under its file system.
        with subprocess.Popen([LAB / "slowdisk", verb, self.folder, *map(str, arguments)],
                              env={**os.environ, "LENDFS_BUILD": str(BUILD)},
                              stdin=subprocess.DEVNULL, start_new_session=True) as script:
            try:
                script.wait(PATIENCE)
            except KeyboardInterrupt:
                script.wait(PATIENCE)  # `down` must not race with a half-done `up`
                raise
        if script.returncode:
            raise RuntimeError(f"slowdisk {verb} failed with status {script.returncode}")
