"""What a bad lender costs."""

import time

from harness import Lab

from .. import Report, case
from ..rig import Rig, alternate


@case
def frozen(lab: Lab, report: Report) -> None:
    """The lender frozen with SIGSTOP under load."""
    rig = Rig(lab)
    with rig.bare() as bare:
        ours = rig.warm(rig.start())
        load = lab.start_load(ours.file, ours.cap, pattern="random", threads=4, seconds=4)
        time.sleep(1)
        rig.lender.freeze()
        report.figure("the slowest read", load.wait().worst_ms, "ms", at_most=100)
        speed, yardstick = alternate(ours.iops, bare.iops)
        report.ratio("while frozen, to the bare disk", speed, yardstick, "IOPS", at_least=0.9)

    rig.lender.thaw()
    thawed = time.monotonic()
    while time.monotonic() - thawed < 30:
        from_disk, pages = rig.from_disk(ours, pattern="random", seconds=0.25)
        if from_disk < pages / 10:
            break
    report.figure("from SIGCONT until 90% come from RAM", time.monotonic() - thawed, "s",
                  at_most=10)


@case
def slow_link(lab: Lab, report: Report) -> None:
    """A 5 ms link to the lender, against a 1 ms disk."""
    rig = Rig(lab)
    relay = rig.borrower.relay_to(rig.lender)
    with rig.bare() as bare:
        ours = rig.warm(rig.start())
        report.share("pooled while the link was fast", rig.borrower.pooled(), rig.pages,
                     at_least=50)
        relay.delay(5)
        # Totals rather than medians, so that the time taken to notice counts too.
        rounds = [(ours.iops(), bare.iops()) for _ in range(3)]
    speed, yardstick = (sum(column) / len(rounds) for column in zip(*rounds))
    report.ratio("random reads, to the bare disk", speed, yardstick, "IOPS", at_least=0.9)
