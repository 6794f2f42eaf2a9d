"""What a change of membership costs."""

import statistics
import time

from harness import MIB, Lab
from harness.cluster import Cluster
from harness.network import Network

from .. import Report, case


def _changes(cluster: Cluster, report: Report) -> None:
    cluster.warm()
    held = [lender.count("lender.pages") for lender in cluster.lenders]
    report.figure("the fullest of 8 lenders, to their mean", max(held) / statistics.mean(held), "x")

    victim = cluster.lenders[0]
    victim.kill()
    report.share("hits lost with 1 of 8 killed", cluster.misses(), cluster.pages,
                 at_least=9, at_most=16)
    cluster.start(victim)
    cluster.reader.wait_for(victim)
    cluster.warm()

    cluster.add_lender()
    report.share("hits lost when a ninth is added", cluster.misses(), cluster.pages, at_most=1)
    cluster.warm()

    drained = cluster.fullest()
    drained.ctl("drain")
    drained.stop()
    report.share("hits kept after drain and stop", cluster.pages - cluster.misses(), cluster.pages,
                 at_least=98)


@case
def members_shared(lab: Lab, report: Report) -> None:
    """A volume's lenders are killed, added and drained."""
    _changes(Cluster(lab, lenders=8, file=256, lend=128, volume="data"), report)


@case
def members_private(lab: Lab, report: Report) -> None:
    """A private mount's lenders are killed, added and drained."""
    _changes(Cluster(lab, lenders=8, file=256, lend=128), report)


@case
def large_drain(lab: Lab, report: Report) -> None:
    """A lender of 1.25 GiB of private pages is drained, with and without room elsewhere."""
    cluster = Cluster(lab, lenders=1, file=1280, lend=1400)
    cluster.warm()
    began = time.monotonic()
    refusal = cluster.lenders[0].ctl("drain", check=False)
    assert refusal.returncode == 1 and "did not fit" in refusal.stderr, refusal.stderr
    report.figure("with no room elsewhere, it says so after", time.monotonic() - began, "s")
    cluster.lenders[0].ctl("resume")

    cluster.add_lender()
    began = time.monotonic()
    cluster.lenders[0].ctl("drain")
    report.figure("drained at", 1280 * MIB / (time.monotonic() - began) / 1e6, "MB/s")
    cluster.lenders[0].stop()
    report.share("hits kept", cluster.pages - cluster.misses(), cluster.pages, at_least=98)


@case
def partition(lab: Lab, report: Report) -> None:
    """64 mounts of one volume in network namespaces, cut in two and healed; every byte checked."""
    network, disk, size = Network(lab, 64), lab.slow_disk(64), 16 * MIB
    lab.make_file(disk.path / "file", size)
    network.mount_all(disk.path, "16M", "data")
    network.wait_until_whole()

    def read(when: str, seed: int, most_copies: float | None = None) -> None:
        with disk.counting() as reads:
            worst = network.read_everywhere("file", seed)
        report.figure(f"{when}: copies read from the disk", reads.bytes / size, "",
                      at_most=most_copies)
        report.figure(f"{when}: the slowest read", worst, "ms")

    def rewrite(node: str, seed: int) -> None:
        lab.write(lab.path / node / "file", size, seed=seed, block=MIB)
        time.sleep(3.5)  # until it has settled, and is shared again

    read("whole", 0)
    network.partition()
    read("just cut", 0)
    rewrite("n1", 1)
    read("cut, and rewritten in one half", 1)
    network.heal()
    report.figure("from healing until all see all", network.wait_until_whole(), "s", at_most=30)
    read("healed", 1)
    rewrite("n2", 2)
    read("healed, and rewritten", 2)
