"""Files of known content, and the reader that checks them (tests/programs/load.c).

A file's content follows from its base name and a seed, so it checks under any directory.
"""

import json
import os
import signal
import struct
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from .system import PAGE, PATIENCE, program

_MASK = (1 << 64) - 1
_GOLDEN = 0x9e3779b97f4a7c15


def _mix64(x: int) -> int:
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9 & _MASK
    x = (x ^ x >> 27) * 0x94d049bb133111eb & _MASK
    return x ^ x >> 31


def content(path: Path, offset: int, length: int, seed: int = 0) -> bytes:
    """The bytes that `Lab.make_file` puts there."""
    key = _mix64(seed + 1)
    for byte in os.fsencode(path.name):
        key = _mix64(key ^ byte)
    pages = []
    for page in range(offset // PAGE, -(-(offset + length) // PAGE)):
        first = _mix64(key + page & _MASK)
        pages.append(struct.pack("=512Q", *(first + i * _GOLDEN & _MASK for i in range(512))))
    return b"".join(pages)[offset % PAGE:][:length]


def drop_cache(*paths: Path) -> None:
    """Writes these files out and drops them from the page cache."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fdatasync(descriptor)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        finally:
            os.close(descriptor)


def resident_pages(path: Path) -> int:
    """How many of the file's pages are in the page cache."""
    return int(subprocess.check_output([program("programs/load"), "resident", path],
                                       timeout=PATIENCE))


@dataclass
class Result:
    ops: int
    bytes: int
    seconds: float
    worst_ms: float

    @property
    def pages(self) -> int:
        return self.bytes // PAGE

    @property
    def iops(self) -> float:
        return self.ops / self.seconds

    @property
    def mb_per_s(self) -> float:
        return self.bytes / self.seconds / 1e6


class Load:
    """A running reader or writer."""

    def __init__(self, process: "subprocess.Popen[str]") -> None:
        assert process.stdout
        self.process = process
        self._output = process.stdout
        self._last = self._output.readline()  # from here on it handles SIGTERM

    def progress(self) -> Iterator[Result]:
        """The totals so far, several times a second. Needs the option `progress=True`."""
        for self._last in self._output:
            yield Result(**json.loads(self._last))

    def wait(self) -> Result:
        """Waits for the end. Fails on any wrong byte or error."""
        for _ in self.progress():
            pass
        _, complaint = self.process.communicate()
        if self.process.returncode:
            raise AssertionError(f"load ended with status {self.process.returncode}: {complaint}")
        return Result(**json.loads(self._last))

    def stop(self) -> Result:
        self.process.send_signal(signal.SIGTERM)
        return self.wait()
