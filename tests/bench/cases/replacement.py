"""The replacement policies, replayed through the shipped code with no daemon and no disk."""

from harness import Lab
from harness.replay import replay, unpack_traces

from .. import Report, case

POOL = 8000
BEHIND_LOCAL_RAM = ("-l", POOL // 8, "-b", 32)


def rivals(hits: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.1f}" for name, value in hits.items() if name != "auto")


@case
def traces(lab: Lab, report: Report) -> None:
    """Hits on public traces (recorded by headissue GmbH, CC BY 4.0)."""
    for trace in unpack_traces(lab.folder("traces")):
        for pool in (500, 2000, 8000):
            hits = replay(trace, pool)
            detail = f"{hits['optimum'] - hits['auto']:.1f} short of the optimum; {rivals(hits)}"
            report.figure(f"{trace.name}, {pool} pages", hits["auto"], "%", detail,
                          at_least=hits["lru"] - 1)


@case
def patterns(lab: Lab, report: Report) -> None:
    """Hits on synthetic reads, with 8,000 pages lent and 1,000 local."""
    targets = {"loop": 45, "shuffle": 45, "files": 45, "streams": 45, "shuffle+shuffle": 40,
               "streams+streams": 40, "zipf+shuffle": 40, "scan": 95, "beside": 95,
               "zipf": None, "exponential": None, "shifting": None, "sliding": None}
    for workload, target in targets.items():
        hits = replay(workload, POOL, *BEHIND_LOCAL_RAM)
        report.figure(workload, hits["auto"], "%", rivals(hits),
                      at_least=target or hits["lru"] - 1)
    for workload in ("zipf", "exponential"):
        hits = replay(workload, POOL, *BEHIND_LOCAL_RAM, "-x")
        non_inclusive = replay(workload, POOL, *BEHIND_LOCAL_RAM, "-q")["auto"]
        report.figure(f"{workload}, exclusive", hits["auto"], "%", rivals(hits),
                      at_least=max(hits["lru"] - 5, non_inclusive - 1))
