"""Running lendfs and lendfsctl as a person at a shell would."""

import contextlib
import json
import os
import select
import shutil
import signal
from pathlib import Path

from harness import is_mounted, program
from harness.system import PATIENCE

NOBODY = 65534


def environment(lab, runtime="run"):
    """Keeps the lab's daemons apart from any others on the machine."""
    return {**os.environ, "LENDFS_RUNTIME_DIR": str(lab.path / runtime)}


def run(lab, name, *arguments, prefix=(), **popen):
    popen.setdefault("env", environment(lab))
    return lab.run([*prefix, program(name), *arguments], check=False, timeout=PATIENCE, **popen)


def as_user(lab, name, *arguments, prefix=(), user=NOBODY):
    """Runs a copy, as the build may lie where that user cannot reach."""
    copy = lab.folder("bin") / name
    if not copy.exists():
        shutil.copy(program(name), copy)
    become = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"]
    return lab.run([*prefix, *become, copy, *arguments], check=False, timeout=PATIENCE,
                   env=environment(lab, "home/run"))


def stats(lab, *arguments):
    done = run(lab, "lendfsctl", "stats", "--json", *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_refused(done, status, *words, unmounted=None):
    """One message, of a cause and at most one line of advice."""
    assert (done.returncode, done.stdout) == (status, ""), done.stderr
    assert 1 <= len(done.stderr.splitlines()) <= 2, done.stderr
    for word in words:
        assert str(word) in done.stderr
    assert not (unmounted and is_mounted(unmounted))


class Process:
    """One that is not our child, held by a descriptor so that its id cannot pass to another."""

    def __init__(self, pid):
        self.pid = pid
        self._handle = os.pidfd_open(pid)

    def send(self, number):
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._handle, number)

    def ended(self, timeout=PATIENCE):
        return bool(select.select([self._handle], [], [], timeout)[0])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.send(signal.SIGCONT)
        self.send(signal.SIGTERM)
        if not self.ended():
            self.send(signal.SIGKILL)
        os.close(self._handle)


def watchdog_of(pid):
    """The daemon's only child but for its lender."""
    children = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            text = status.read_text(errors="replace")
            if f"\nPPid:\t{pid}\n" in text and not text.startswith("Name:\tlendfs-lender\n"):
                children.append(int(status.parent.name))
    assert len(children) == 1
    return Process(children[0])
