"""A temporary folder and all that runs in it. Closing the lab leaves nothing behind."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, Callable, Iterator, Optional, Sequence, Union

from . import relay as relay_module
from .cap import Cap
from .disk import SlowDisk, SlowStore
from .load import Load, Result, drop_cache
from .node import SANITIZER_REPORT, Node
from .relay import Relay
from .system import PATIENCE, Word, claim_port, force_unmount, is_mounted, mounts, program
from .system import require_commands, require_fuse, require_root, wait_until

Files = Union[Path, Sequence[Path]]
Setting = Union[str, int, float, bool]

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Puts off Ctrl-C and its like until the block has ended."""
    caught: list[int] = []
    before = [signal.signal(number, lambda got, _: caught.append(got)) for number in ENDING_SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(ENDING_SIGNALS, before):
            signal.signal(number, handler)
    if caught:
        raise KeyboardInterrupt


class Lab:
    """Use it in a `with` block, on the main thread. In tests it is the fixture `lab`."""

    def __init__(self) -> None:
        for number in ENDING_SIGNALS[1:]:
            signal.signal(number, signal.default_int_handler)
        self.path = Path(tempfile.mkdtemp(prefix="lendfs-")).resolve()
        self.path.chmod(0o755)
        self.secret = self.path / "secret"
        self.secret.touch(0o600)
        self.secret.write_text(os.urandom(16).hex())
        self.members: list[Node] = []
        self._processes: list[subprocess.Popen[str]] = []
        self._servers: list[subprocess.Popen[str]] = []
        self._caps: list[Cap] = []
        self._disks: list[SlowDisk] = []
        self._tokens: list[socket.socket] = []

    def __enter__(self) -> "Lab":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def folder(self, name: str) -> Path:
        (self.path / name).mkdir(parents=True, exist_ok=True)
        return self.path / name

    def port(self) -> int:
        port, token = claim_port()
        self._tokens.append(token)
        return port

    def node(self, name: str, address: str = "127.0.0.1") -> Node:
        """Adds a member, not yet started. A node knows those added before it starts."""
        self.members.append(Node(self, name, address))
        return self.members[-1]

    def nodes(self, *names: str) -> list[Node]:
        return [self.node(name) for name in names]

    def cap(self, mib: int) -> Cap:
        with _uninterrupted():
            self._caps.append(Cap(f"{self.path.name}-{len(self._caps)}", mib))
        return self._caps[-1]

    def disk(self, mib: int) -> SlowDisk:
        self._disks.append(SlowDisk(self.path / f"disk{len(self._disks)}"))
        self._disks[-1].up(mib)
        return self._disks[-1]

    def slow_disk(self, mib: int) -> SlowDisk:
        """One that a peer beats, even under a sanitizer, so that the defaults use the pool."""
        disk = self.disk(mib)
        disk.speed(3000, 60)
        return disk

    def relay(self, target_port: int) -> Relay:
        port = self.port()
        return Relay(self.spawn([sys.executable, "-I", relay_module.__file__, port, target_port],
                                stdin=subprocess.PIPE, stdout=subprocess.PIPE), port)

    def bindfs(self, source: Path, at: Path, cap: Optional[Cap] = None,
               options: Sequence[str] = ()) -> Path:
        """Mounts the plain FUSE baseline."""
        require_commands("bindfs")
        return self._serve(["bindfs", "-f", *options, source, at], at, cap)

    def rclone(self, source: Path, at: Path, cap: Optional[Cap] = None,
               options: Sequence[Word] = ()) -> Path:
        """Mounts rclone, with a cache of unlimited size on the machine's own disk."""
        require_commands("rclone")
        return self._serve(["rclone", "mount", "--config=/dev/null", "--quiet", "--allow-other",
                            "--vfs-cache-mode=full", "--cache-dir", self.folder(f"{at.name}.cache"),
                            *options, source, at], at, cap)

    def floor(self, at: Path, cap: Optional[Cap] = None) -> Path:
        """Mounts the yardstick for a peer hit, and returns its file: 1 GiB of zeros."""
        return self._serve([program("lab/floor"), at], at, cap) / "file"

    def ceiling(self, way: str, file_bytes: int) -> Path:
        """Mounts the yardstick for a pooled stream, "cached" or "direct". Any number is the name
        of a file there, which holds zeros."""
        require_root("the ceiling")
        at = self.path / f"ceiling-{way}-{file_bytes}"
        return self._serve([program("lab/ceiling"), at, way, "peer", file_bytes], at, None)

    def slow_store(self, source: Path, name: str, latency_us: int) -> SlowStore:
        """Mounts one client of a file server's stand-in, which shows `source`."""
        require_root("the slow store")
        store = SlowStore(self.path / name, self.path / f"{name}.counts")
        self._serve([program("lab/slowstore"), source, store.path, latency_us, store.counts],
                    store.path, None, serves=True)
        return store

    def _serve(self, command: Sequence[Word], at: Path, cap: Optional[Cap],
               serves: bool = False) -> Path:
        require_fuse()
        at.mkdir(exist_ok=True)
        self.spawn(command, cap, serves)
        wait_until(lambda: is_mounted(at), f"{command[0]} to mount")
        return at

    def spawn(self, command: Sequence[Word], cap: Optional[Cap] = None, serves: bool = False,
              **popen: Any) -> "subprocess.Popen[str]":
        """Starts a command. The lab ends it, and its process group, on closing: before the daemons,
        unless it `serves` them."""
        words = cap.wrap(command) if cap else [str(word) for word in command]
        popen.setdefault("stdin", subprocess.DEVNULL)
        # Keeps these daemons from the machine's own lendfsctl, and its daemons from ours.
        popen["env"] = {"LENDFS_RUNTIME_DIR": str(self.path / "run"),
                        **popen.get("env", os.environ)}
        with _uninterrupted() if _on_main_thread() else contextlib.nullcontext():
            process = subprocess.Popen(words, start_new_session=True, text=True,
                                       errors="surrogateescape", **popen)
            self._processes.append(process)
            self._servers += [process] * serves
        return process

    def run(self, command: Sequence[Word], cap: Optional[Cap] = None, check: bool = True,
            timeout: Optional[float] = None, input: Optional[str] = None,
            **popen: Any) -> "subprocess.CompletedProcess[str]":
        """Runs a command to its end and captures its output."""
        if input is not None:
            popen["stdin"] = subprocess.PIPE
        process = self.spawn(command, cap, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **popen)
        output, errors = process.communicate(input, timeout)
        self._processes.remove(process)
        if check and process.returncode or SANITIZER_REPORT.search(errors):
            raise AssertionError(f"{' '.join(map(str, command))} ended with status "
                                 f"{process.returncode}:\n{output}{errors}")
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)

    def start_load(self, files: Files, cap: Optional[Cap] = None, verb: str = "read",
                   **options: Setting) -> Load:
        """Starts tests/programs/load.c, whose usage lists the options: `mmap=True` is --mmap."""
        flags = [f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}")
                 for key, value in options.items() if value is not False]
        paths = [files] if isinstance(files, Path) else files
        return Load(self.spawn([program("programs/load"), verb, *flags, *paths], cap,
                               stdout=subprocess.PIPE, stderr=subprocess.PIPE))

    def read(self, files: Files, cap: Optional[Cap] = None, **options: Setting) -> Result:
        """Reads files made by `make_file`, and fails on any wrong byte."""
        return self.start_load(files, cap, "read", **options).wait()

    def write(self, files: Files, size: int, cap: Optional[Cap] = None,
              **options: Setting) -> Result:
        """Writes and syncs `size` bytes of known content in each file."""
        return self.start_load(files, cap, "write", length=size, **options).wait()

    def make_file(self, path: Path, size: int, seed: int = 0) -> Path:
        """Makes a file of known content, none of it in the page cache."""
        self.write(path, size, seed=seed, block=1 << 20)
        drop_cache(path)
        return path

    def logs(self) -> str:
        return "".join(f"--- {node.name}\n{node.log()}" for node in self.members)

    def abort_mounts(self) -> None:
        """Frees whoever is stuck in a mount, sparing the slow disks. Any thread may call it."""
        spared = {disk.folder / part for disk in self._disks for part in ("fs", "fuse")}
        for point, _ in reversed(mounts()):
            if point.is_relative_to(self.path) and point not in spared:
                force_unmount(point)

    def close(self) -> None:
        """Takes every step even if one fails, then raises the first failure."""
        nodes = sorted(self.members, key=lambda node: node.mountpoint is None)
        steps: list[Callable[[], object]] = [
            self._kill_others, *(node.close for node in nodes), self.abort_mounts, self._kill_all,
            *(cap.close for cap in self._caps), *(disk.close for disk in self._disks),
            *(token.close for token in self._tokens), self._remove_folder]
        failures = []
        with _uninterrupted():
            for step in steps:
                try:
                    step()
                except BaseException as failure:  # a test's time limit included
                    failures.append(failure)
        if failures:
            raise failures[0]

    def _kill_others(self) -> None:
        daemons = [node.process for node in self.members]
        for process in self._processes:
            if process not in daemons and process not in self._servers:
                _kill_group(process)

    def _kill_all(self) -> None:
        for process in self._processes:
            _kill_group(process)
        for process in self._processes:
            process.wait(PATIENCE)
            for pipe in process.stdin, process.stdout, process.stderr:
                if pipe:
                    pipe.close()

    def _remove_folder(self) -> None:
        self._disks.clear()
        self.abort_mounts()
        shutil.rmtree(self.path)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _kill_group(process: "subprocess.Popen[str]") -> None:
    # Once it has been waited for, its id may be another's.
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
