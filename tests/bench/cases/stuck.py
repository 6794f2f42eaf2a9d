"""What programs that wait on a hung store cost everyone else."""

import fcntl
import os
import time
from pathlib import Path

from harness import KIB, Lab
from harness.faults import HANG, FaultyStore, start_crowd
from harness.system import PATIENCE

from .. import Report, case

PROGRAMS, TRIES, TARGET_MS = 500, 100, 100
CONTENT = b"x" * 64 * KIB


def _use_ms(file: Path) -> float:
    began = time.monotonic()
    with file.open("r+b", buffering=0) as opened:
        if opened.readall() != CONTENT:
            raise RuntimeError(f"wrong bytes in {file}")
        opened.write(b"more")
        fcntl.lockf(opened, fcntl.LOCK_EX)
    os.listdir(file.parent)
    return (time.monotonic() - began) * 1000


def _longest_ms(mount: Path, behind: Path, name: str) -> float:
    """To open, read, write, lock and list a file that the mount has not seen."""
    (behind / name).mkdir()
    for index in range(TRIES):
        (behind / name / str(index)).write_bytes(CONTENT)
    times = []
    for index in range(TRIES):
        times.append(_use_ms(mount / name / str(index)))
        time.sleep(0.02)
    return max(times)


@case
def stuck_file(lab: Lab, report: Report) -> None:
    """Another file, while 500 programs wait on one that hangs"""
    store = FaultyStore(lab)
    mount = store.mount(lab)
    report.figure("longest use, with nothing stuck", _longest_ms(mount, store.server, "idle"), "ms")
    for call in "getattr", "open", "read", "lock":
        file = mount / f"stuck-in-{call}"
        with (store.server / file.name).open("wb") as behind:
            behind.truncate(1 << 31)
        file.stat()
        with store.rule(HANG, f"/{file.name}", call):
            crowd = start_crowd(lab, PROGRAMS, file)
            store.await_held()
            report.figure(f"longest use, with {call} stuck", _longest_ms(mount, store.server, call),
                          "ms", at_most=TARGET_MS)
        crowd.wait(PATIENCE)


@case
def stuck_submount(lab: Lab, report: Report) -> None:
    """Another file, while 500 programs wait on as many files of a submount that hangs"""
    data, below = lab.folder("data"), FaultyStore(lab, "data/below")
    mount = lab.node("node").mount(data, lab.path / "mount")
    files = [mount / "below" / str(index) for index in range(PROGRAMS)]
    for file in files:
        (below.server / file.name).touch()
        file.stat()
    report.figure("longest use, with nothing stuck", _longest_ms(mount, data, "idle"), "ms")
    with below.rule(HANG, "/"):
        crowd = start_crowd(lab, PROGRAMS, *files)
        below.await_held()
        report.figure("longest use", _longest_ms(mount, data, "busy"), "ms", at_most=TARGET_MS)
    crowd.wait(PATIENCE)
