"""One real lendfs daemon."""

import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, Optional, Sequence, Union

from .cap import Cap
from .relay import Relay
from .system import BUILD, PATIENCE, Word, is_mounted, program, read_fields, require_fuse
from .system import wait_until

if TYPE_CHECKING:
    from .lab import Lab

SANITIZER_REPORT = re.compile(r"(ERROR|WARNING): \w+Sanitizer|: runtime error: ")

Option = Union[str, int, bool]


class Node:
    """A member of the lab's cluster. It can be started again once it has ended.

    Keyword options go to -o: `filter="off"` gives filter=off, and `ro=True` gives ro.
    """

    def __init__(self, lab: "Lab", name: str, address: str) -> None:
        self.lab, self.name, self.address = lab, name, address
        self.port = lab.port()
        self.config = lab.path / f"{name}.conf"
        self.control = lab.path / f"{name}.sock"
        self.log_path = lab.path / f"{name}.log"
        self.secret = lab.secret
        self.extra_config = ""
        self.default_lend = False
        self.build = BUILD
        self.mountpoint: Optional[Path] = None
        self.process: Optional[subprocess.Popen[str]] = None
        self._routes: dict[str, int] = {}
        self._killed = False

    def relay_to(self, peer: "Node") -> Relay:
        """Reaches that peer through a new relay, from the next start on."""
        relay = self.lab.relay(peer.port)
        self._routes[peer.name] = relay.port
        return relay

    def write_config(self) -> Path:
        lines = ["[peers]"]
        lines += [f"{peer.name} = {peer.address}:{self._routes.get(peer.name, peer.port)}"
                  for peer in self.lab.members]
        lines += ["[node]", f"name = {self.name}", f"secret_file = {self.secret}",
                  f"control = {self.control}", "" if self.default_lend else "lend = 0",
                  self.extra_config]
        self.config.write_text("\n".join(lines) + "\n")
        return self.config

    def lend(self, size: Optional[str], cap: Optional[Cap] = None, prefix: Sequence[Word] = (),
             **options: Option) -> "Node":
        """Starts with --lend-only. With no size, the config file decides."""
        self.mountpoint = None
        self._start(["--lend-only"], cap, prefix, {"lend": size, **options} if size else options)
        return self

    def mount(self, source: Path, at: Optional[Path] = None, cap: Optional[Cap] = None,
              prefix: Sequence[Word] = (), **options: Option) -> Path:
        """Mounts over `source`, or shows it `at` a second path, and returns the mount point.

        It lends nothing unless given `lend`. `prefix` is a command to run under, such as prlimit.
        """
        require_fuse()
        if at:
            at.mkdir(exist_ok=True)
        self.mountpoint = at or source
        self._start([source, at] if at else [source], cap, prefix, options)
        return self.mountpoint

    def _start(self, arguments: Sequence[Word], cap: Optional[Cap], prefix: Sequence[Word],
               options: dict[str, Option]) -> None:
        assert not self.running(), f"{self.name} is already running"
        command = [*prefix, program("lendfs", self.build), "-f", "-c", self.write_config()]
        if options:
            command += ["-o", ",".join(key if value is True else f"{key}={value}"
                                       for key, value in options.items())]
        with self.log_path.open("a") as log:
            self.process = self.lab.spawn([*command, *arguments], cap, stdout=log, stderr=log)
        self._killed = False
        wait_until(self._ready, f"{self.name} to start")

    def _ready(self) -> bool:
        if not self.running():
            self._killed = True  # reported here, and not again at the end
            raise RuntimeError(f"{self.name} did not start:\n{self.log()}")
        if self.mountpoint and not is_mounted(self.mountpoint):
            return False
        return self.control.exists() and self.ctl("stats", check=False).returncode == 0

    @property
    def pid(self) -> int:
        assert self.process
        return self.process.pid

    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def log(self) -> str:
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def ctl(self, *arguments: Word, check: bool = True) -> "subprocess.CompletedProcess[str]":
        return self.lab.run([program("lendfsctl", self.build), "-s", self.control, *arguments],
                            check=check, timeout=PATIENCE)

    def stats(self) -> dict[str, Any]:
        stats: dict[str, Any] = json.loads(self.ctl("stats", "--json").stdout)
        return stats

    def count(self, name: str) -> int:
        """One figure from the stats, such as "reads.peer_hits"."""
        group, key = name.split(".")
        return int(self.stats()[group][key])

    def peer(self, other: "Node") -> dict[str, Any]:
        """This node's view of that peer."""
        peers: list[dict[str, Any]] = self.stats()["peers"]
        return next(peer for peer in peers if peer["name"] == other.name)

    def pooled(self) -> int:
        """How many pages it believes that its peers hold."""
        return sum(peer["pages"] for peer in self.stats()["peers"])

    def wait_for(self, *peers: "Node", state: str = "up") -> None:
        for peer in peers:
            wait_until(lambda: bool(self.peer(peer)["state"] == state),
                       f"{self.name} to see {peer.name} {state}")

    def passed_over(self) -> int:
        """Pooled pages that it has read from the store, as a loaded machine made a peer slow."""
        gets = self.stats()["gets"]
        return int(gets["bypassed"] + gets["failed"])

    def settle(self, quiet: float = 0.2) -> None:
        """Waits until it has sent nothing for `quiet` seconds."""
        def still() -> bool:
            before = self.count("puts.sent"), self.pooled()
            time.sleep(quiet)
            return (self.count("puts.sent"), self.pooled()) == before

        wait_until(still, f"{self.name} to stop sending")

    def status(self) -> dict[str, int]:
        """/proc/PID/status, with sizes such as VmRSS and VmPin in bytes."""
        return read_fields(Path(f"/proc/{self.pid}/status"))

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def freeze(self) -> None:
        """Returns once every thread has stopped, but for any that is stuck in the kernel."""
        os.kill(self.pid, signal.SIGSTOP)

        def has_stopped() -> bool:
            try:
                return all(stat.read_text().rpartition(") ")[2][0] in "TD"
                           for stat in Path(f"/proc/{self.pid}/task").glob("*/stat"))
            except OSError:  # a thread was just ending
                return False

        wait_until(has_stopped, "the daemon to stop")

    def thaw(self) -> None:
        os.kill(self.pid, signal.SIGCONT)

    def kill(self) -> None:
        assert self.process
        self._killed = True
        self.process.kill()
        self.process.wait(PATIENCE)

    def wait(self) -> int:
        """Waits for it to end, and returns its exit status for the caller to judge."""
        assert self.process
        status = self.process.wait(PATIENCE)
        self._killed = True
        return status

    def stop(self) -> None:
        """Ends it with SIGTERM, and fails unless it exits cleanly."""
        assert self.process
        self.process.send_signal(signal.SIGCONT)
        self.process.terminate()
        status = self.wait()
        if status:
            raise AssertionError(f"{self.name} ended with status {status}:\n{self.log()}")

    def close(self) -> None:
        """Stops it, and fails if it had crashed or a sanitizer has reported."""
        if self.process and not self._killed:
            self.stop()
        if SANITIZER_REPORT.search(self.log()):
            raise AssertionError(f"a sanitizer reported on {self.name}:\n{self.log()}")
