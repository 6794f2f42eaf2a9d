"""Shared volumes on simulated clusters, with the shipped borrower and lender and no daemon."""

from harness import MIB, Lab
from harness.swarm import swarm

from .. import Report, case


@case
def scale(lab: Lab, report: Report) -> None:
    """Simulated clusters of 10 to 1,000 nodes. The largest takes 2.5 GiB."""
    for nodes in (10, 100, 1000):
        for story, order in (("cold", "sequential"), ("shuffled", "shuffled")):
            cold = swarm(story, nodes)
            report.figure(f"{nodes:,} nodes: cold start, {order}", cold["copies"], "copies",
                          f"{100 * cold['from_replicas']:.0f}% of hits from replicas; "
                          f"{cold['connections']:,.0f} connections a node", at_most=1.1)
        spread = swarm("spread", nodes)
        report.figure(f"{nodes:,} nodes: fullest home, over its share", spread["fullest_home"], "x",
                      at_most=1.3)
        report.figure(f"{nodes:,} nodes: connections a node", spread["connections"], "",
                      f"after 320 files each; {spread['connections_most']:,.0f} at most")
        report.figure(f"{nodes:,} nodes: memory a node", spread["memory_bytes"] / MIB, "MiB",
                      "borrower and lender, less the pages")
    report.figure("one of 8 killed: hits lost", 100 * swarm("kill", 8)["killed"], "%", at_most=15)
    report.figure("a ninth added: hits lost", 100 * swarm("churn", 8)["added"], "%", at_most=1)
