"""The ways of reaching one slow disk that an application is compared under."""

import contextlib
import os
import pwd
from pathlib import Path
from typing import Iterator

from harness import Cap, Lab, drop_cache
from harness.system import force_unmount

from .applications import DATA_MIB, LOCAL_MIB, Application
from .rig import DISK_MIB_PER_S

RCLONE_HEAP_MIB = 96  # it cannot run in the others' cap


class Stage:
    """Each contender starts with empty caches, inside a cap that it shares with the application."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.borrower, self.lender = lab.nodes("borrower", "lender")
        self.disk = lab.disk(DATA_MIB * 3)

    def slow_down(self, latency_ms: int) -> None:
        self.disk.speed(latency_ms * 1000, DISK_MIB_PER_S, writes=True)

    def _cap(self, mib: int = LOCAL_MIB) -> Cap:
        self.disk.speed(0, 0)
        os.sync()
        drop_cache(*(path for path in self.disk.path.rglob("*") if path.is_file()))
        return self.lab.cap(mib)

    @contextlib.contextmanager
    def _running(self, application: Application, root: Path, cap: Cap) -> Iterator[None]:
        application.start(root, cap)
        self.slow_down(1)
        application.warm()
        yield
        self.disk.speed(0, 0)
        application.stop()
        assert not cap.oom_kills()

    @contextlib.contextmanager
    def bare(self, application: Application, ram_mib: int = LOCAL_MIB) -> Iterator[None]:
        with self._running(application, self.disk.path, self._cap(ram_mib)):
            yield

    @contextlib.contextmanager
    def bindfs(self, application: Application) -> Iterator[None]:
        cap = self._cap()
        mount = self.lab.bindfs(self.disk.path, self.lab.path / "bindfs", cap, ["--multithreaded"])
        with self._running(application, mount, cap):
            yield
        force_unmount(mount)

    @contextlib.contextmanager
    def rclone(self, application: Application) -> Iterator[None]:
        """Its writes, fsync included, stop at its cache, so it must be a data set's last user."""
        cap, owner = self._cap(LOCAL_MIB + RCLONE_HEAP_MIB), pwd.getpwnam(application.owner)
        mount = self.lab.rclone(self.disk.path, self.lab.path / "rclone", cap,
                                [f"--uid={owner.pw_uid}", f"--gid={owner.pw_gid}", "--umask=077",
                                 "--buffer-size=0"])
        with self._running(application, mount, cap):
            yield
        force_unmount(mount)

    @contextlib.contextmanager
    def lendfs(self, application: Application, pool_mib: int,
               strategy: str = "non-inclusive") -> Iterator[None]:
        cap = self._cap()
        self.lender.lend(f"{pool_mib}M")
        mount = self.borrower.mount(self.disk.path, self.lab.path / "mount", cap, strategy=strategy)
        self.borrower.wait_for(self.lender)
        with self._running(application, mount, cap):
            yield
        for node in self.borrower, self.lender:
            if node.running():
                node.stop()
