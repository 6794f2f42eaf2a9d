"""A store whose calls can be made to hang, fail or dawdle: tests/lab/faultfs.c."""

import contextlib
import mmap
import struct
import subprocess
from pathlib import Path
from typing import Iterator

from .lab import Lab
from .system import PAGE, is_mounted, program, require_fuse, require_root, wait_until

HANG = -1
HEADER, RULE = struct.Struct("4i"), struct.Struct("i28s96s")


class FaultyStore:
    """Shows the directory `server` at `path`. Paths in rules are below it, and start with /."""

    def __init__(self, lab: Lab, name: str = "store") -> None:
        require_root("a store for all users")
        require_fuse()
        self.server = lab.folder(f"{name.replace('/', '-')}.server")
        self.path = lab.folder(name)
        control = self.server.with_suffix(".control")
        control.write_bytes(bytes(PAGE))
        with control.open("r+b") as file:
            self._control = mmap.mmap(file.fileno(), PAGE)
        self._rules = 0
        self.process = lab.spawn([program("lab/faultfs"), self.server, control, self.path],
                                 serves=True)
        wait_until(lambda: is_mounted(self.path), "faultfs to mount")

    @property
    def held(self) -> int:
        """How many calls hang now."""
        return int(HEADER.unpack_from(self._control)[0])

    @property
    def struck(self) -> int:
        """How many calls have met a rule."""
        return int(HEADER.unpack_from(self._control)[1])

    def stall(self, one_in: int, most_seconds: float) -> None:
        struct.pack_into("2i", self._control, 8, one_in, int(most_seconds * 1e6))

    @contextlib.contextmanager
    def rule(self, effect: int, prefix: str, call: str = "") -> Iterator[None]:
        """`effect` is HANG or an errno value. With no call named, it is for all."""
        at = HEADER.size + self._rules * RULE.size
        self._rules += 1
        RULE.pack_into(self._control, at, 0, call.encode(), prefix.encode())
        struct.pack_into("i", self._control, at, effect)
        try:
            yield
        finally:
            struct.pack_into("i", self._control, at, 0)
            self._rules -= 1

    def await_held(self, calls: int = 1) -> None:
        wait_until(lambda: self.held >= calls, "a call to hang in the store")

    def mount(self, lab: Lab, **options: str) -> Path:
        """Shows it through a new node."""
        name = f"node{len(lab.members)}"
        return lab.node(name).mount(self.path, lab.path / name, None, (), **options)


def start_crowd(lab: Lab, programs: int, *files: Path) -> "subprocess.Popen[str]":
    """Returns once that many programs have set out to stat, open, lock and read the files."""
    crowd = lab.spawn([program("programs/crowd"), programs, *files], stdout=subprocess.PIPE)
    assert crowd.stdout and crowd.stdout.readline() == "ready\n"
    return crowd
