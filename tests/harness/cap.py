"""A memory cgroup, v1 or v2: a node or a job with little RAM, page cache included."""

import contextlib
import functools
import multiprocessing
import os
import signal
import subprocess
import traceback
from pathlib import Path
from typing import Any, Callable, Sequence, TypeVar

from .system import LAB, MIB, Unavailable, Word, read_fields, require_root, wait_until

T = TypeVar("T")


@functools.cache
def _parent() -> Path:
    require_root("a memory cap")
    found = subprocess.run([LAB / "capped", "--parent"], capture_output=True, text=True)
    if found.returncode:
        raise Unavailable(found.stderr.strip())
    return Path(found.stdout.strip())


class Cap:
    def __init__(self, name: str, mib: int) -> None:
        self.path = _parent() / name
        self.path.mkdir()
        self.v2 = (self.path / "memory.max").exists()
        self.resize(mib)
        swap = self.path / ("memory.swap.max" if self.v2 else "memory.swappiness")
        if swap.exists():
            swap.write_text("0")

    def resize(self, mib: int) -> None:
        limit = "memory.max" if self.v2 else "memory.limit_in_bytes"
        (self.path / limit).write_text(str(mib * MIB))

    def wrap(self, command: Sequence[Word]) -> list[str]:
        """The command line that runs `command` inside the cap, with the same process id."""
        return ["/bin/sh", "-c", 'echo $$ >"$0" && exec "$@"', str(self.path / "cgroup.procs"),
                *map(str, command)]

    def call(self, function: Callable[[], T]) -> T:
        """Runs the function in a forked child inside the cap, and returns its result."""
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)

        def run() -> None:
            (self.path / "cgroup.procs").write_text(str(os.getpid()))
            outcome: tuple[Any, str]
            try:
                outcome = function(), ""
            except BaseException:
                outcome = None, traceback.format_exc()
            sender.send(outcome)

        child = context.Process(target=run)
        child.start()
        sender.close()
        with receiver:
            try:
                value, failure = receiver.recv()
            except EOFError:
                value, failure = None, f"the child died; OOM kills: {self.oom_kills()}"
        child.join()
        if failure:
            raise AssertionError(f"inside the cap: {failure}")
        result: T = value
        return result

    def usage(self) -> int:
        return int((self.path / ("memory.current" if self.v2 else "memory.usage_in_bytes"))
                   .read_text())

    def stat(self) -> dict[str, int]:
        return read_fields(self.path / "memory.stat")

    def oom_kills(self) -> int:
        return read_fields(self.path / ("memory.events" if self.v2 else "memory.oom_control"))[
            "oom_kill"]

    def empty(self) -> None:
        """Reclaims all that it can of the memory charged to the cap."""
        with contextlib.suppress(OSError):  # v2 reports EAGAIN for whatever has to stay
            if self.v2:
                (self.path / "memory.reclaim").write_text(str(self.usage()))
            else:
                (self.path / "memory.force_empty").write_text("0")

    def close(self) -> None:
        wait_until(self._kill_members, f"{self.path} to empty")
        self.empty()  # or its page cache would stay resident, outside any limit
        wait_until(self._remove, f"{self.path} to go")

    def _kill_members(self) -> bool:
        members = (self.path / "cgroup.procs").read_text().split()
        for pid in members:
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        return not members

    def _remove(self) -> bool:
        with contextlib.suppress(OSError):
            self.path.rmdir()
        return not self.path.exists()
