"""What it costs to watch a node, and whether what it says of itself is true."""

import subprocess
import time
from pathlib import Path

from harness import MIB, Lab, Node, program
from harness.system import read_fields

from .. import Report, case
from ..rig import Rig, alternate


def _wake_ups(node: Node, thread: str) -> int:
    tasks = [task for task in Path(f"/proc/{node.pid}/task").iterdir()
             if (task / "comm").read_text().startswith(thread)]
    assert tasks
    return sum(read_fields(task / "status")["voluntary_ctxt_switches"] for task in tasks)


@case
def metrics_cost(lab: Lab, report: Report) -> None:
    """Memory with the metrics on and off, and their thread's wake-ups when nobody scrapes."""
    off, on = lab.nodes("off", "on")
    off.mount(lab.folder("off"))
    on.mount(lab.folder("on"), metrics=f"127.0.0.1:{lab.port()}")
    time.sleep(1)
    before = _wake_ups(on, "MHD")
    time.sleep(5)
    report.figure("wake-ups in 5 idle seconds", _wake_ups(on, "MHD") - before, "", at_most=0)
    report.figure("resident with metrics off", off.status()["VmRSS"] / MIB, "MiB")
    report.figure("resident with metrics on", on.status()["VmRSS"] / MIB, "MiB")


@case
def watched(lab: Lab, report: Report) -> None:
    """Random reads while top refreshes ten times a second, and the time saved against a clock."""
    rig = Rig(lab, file=256, local=32)
    ours = rig.warm(rig.start())

    def under_top() -> float:
        top = lab.spawn([program("lendfsctl"), "-s", rig.borrower.control, "top", "--watch", "0.1"],
                        stdout=subprocess.DEVNULL)
        iops = ours.iops()
        top.kill()
        return iops

    watched, alone = alternate(under_top, ours.iops)
    report.figure("reads under top", watched / alone, "x", at_least=0.9)

    reads = 4000
    before = rig.borrower.stats()["time_saved_seconds"]
    pooled = reads / ours.read(pattern="random", ops=reads).iops
    claimed = rig.borrower.stats()["time_saved_seconds"] - before
    with rig.bare() as bare:
        measured = reads / bare.read(pattern="random", ops=reads).iops - pooled
    report.figure("time saved, claimed over measured", claimed / measured, "x",
                  f"{claimed:.2f} s and {measured:.2f} s", at_least=0.75, at_most=1.25)
