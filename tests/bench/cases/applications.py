"""Real applications whose data is 3.3 times their RAM, on disks that delay reads and writes.

After the evaluation of Puma (Lorrillere, Sopena, Monnet and Sens), scaled down. The targets are
this project's own, and not Puma's results.
"""

from harness import Lab

from .. import Report, case
from ..applications import DATA_MIB, LOCAL_MIB, Analytic, Application, Blast, Postmark
from ..applications import LazyCommits, RandomReads, ReadWrite, SelectOnly
from ..contenders import Stage
from ..plot import line_chart, ratio_chart

DISKS_MS = (1, 8)
ROOMY_MIB = DATA_MIB * 3 // 2
POOLS_MIB = (DATA_MIB // 2, ROOMY_MIB)
STRATEGIES = ("non-inclusive", "exclusive")

Rates = dict[int, float]  # by the disk's latency

headlines: dict[str, list[float]] = {}  # of the cases that have run


def compare(lab: Lab, report: Report, kind: type[Application], title: str, target: float) -> None:
    stage = Stage(lab)
    application = kind(lab, stage.disk.path)

    def on_each_disk() -> Rates:
        rates = {}
        for latency in DISKS_MS:
            stage.slow_down(latency)
            rates[latency] = application.measure()
        return rates

    def show(label: str, rates: Rates, targets: Rates) -> Rates:
        for ms in DISKS_MS:
            report.ratio(f"{ms} ms, {label}", rates[ms], bare[ms], application.unit,
                         targets.get(ms))
        return rates

    with stage.bare(application):
        bare = on_each_disk()
    with stage.bare(application, LOCAL_MIB + ROOMY_MIB):
        show(f"bare, with {ROOMY_MIB} MiB more local RAM", on_each_disk(), {})
    with stage.bindfs(application):
        bindfs = show("bindfs", on_each_disk(), {})
    no_harm = {ms: max(0.9, round(bindfs[ms] / bare[ms], 2)) for ms in DISKS_MS}
    with stage.lendfs(application, 0):
        no_pool = show("no pool", on_each_disk(), no_harm)

    curves = {strategy: {0: no_pool} for strategy in STRATEGIES}
    for strategy in STRATEGIES:
        for pool in POOLS_MIB:
            headline = (strategy, pool) == (STRATEGIES[0], ROOMY_MIB)
            with stage.lendfs(application, pool, strategy):
                curves[strategy][pool] = show(f"{pool} MiB, {strategy}", on_each_disk(),
                                              {8: target} if headline else {})
                if headline:
                    stage.lender.kill()
                    stage.slow_down(1)
                    application.warm()
                    show("that lender killed", on_each_disk(), no_harm)
    with stage.rclone(application):
        show("rclone", on_each_disk(), {})

    report.plot(f"application-{kind.__name__.lower()}", line_chart(
        title, f"pool, MiB (data: {DATA_MIB} MiB; local RAM: {LOCAL_MIB} MiB)",
        "times the bare directory's speed",
        {f"{ms} ms, {strategy}": [(pool, rates[ms] / bare[ms]) for pool, rates in curve.items()]
         for ms in reversed(DISKS_MS) for strategy, curve in curves.items()}))
    headlines[title] = [curves[STRATEGIES[0]][ROOMY_MIB][ms] / bare[ms] for ms in DISKS_MS]
    report.plot("applications", ratio_chart("Speed with lendfs, to the bare directory's",
                                            [f"{ms} ms disk" for ms in DISKS_MS], headlines))


@case
def fio(lab: Lab, report: Report) -> None:
    """fio's random 4 KiB reads, to the bare directory."""
    compare(lab, report, RandomReads, "fio: random 4 KiB reads", 60)


@case
def postmark(lab: Lab, report: Report) -> None:
    """Postmark's transactions, to the bare directory."""
    compare(lab, report, Postmark, "Postmark", 1.6)


@case
def blast(lab: Lab, report: Report) -> None:
    """BLAST rescanning its database, to the bare directory."""
    compare(lab, report, Blast, "BLAST", 2.5)


@case
def analytic(lab: Lab, report: Report) -> None:
    """Analytic SQL on PostgreSQL, to the bare directory."""
    compare(lab, report, Analytic, "PostgreSQL: analytic queries", 3.2)


@case
def select_only(lab: Lab, report: Report) -> None:
    """Select-only pgbench, to the bare directory."""
    compare(lab, report, SelectOnly, "pgbench: select-only", 4)


@case
def read_write(lab: Lab, report: Report) -> None:
    """Read-write pgbench, to the bare directory."""
    compare(lab, report, ReadWrite, "pgbench: read-write", 4)


@case
def lazy_commits(lab: Lab, report: Report) -> None:
    """The same with synchronous_commit off, so that no transaction waits for a write."""
    compare(lab, report, LazyCommits, "pgbench: asynchronous commits", 4)


def tail_latency_ms(lab: Lab, database: ReadWrite) -> float:
    """The 99th percentile, from before one checkpoint begins until after the next has ended."""
    def ended() -> int:
        return database.postgres.log.read_text().count("checkpoint complete")

    folder, until = lab.folder("latencies"), ended() + 3
    latencies: list[int] = []
    while ended() < until:
        database.pgbench(5, "--log", f"--log-prefix={folder}/run")
        for log in folder.iterdir():
            latencies += [int(line.split()[2]) for line in log.read_text().splitlines()]
            log.unlink()
    return sorted(latencies)[len(latencies) * 99 // 100] / 1000


def compare_tails(lab: Lab, report: Report, mib: int) -> None:
    stage = Stage(lab)
    database = ReadWrite(lab, stage.disk.path, mib)
    with stage.bare(database):
        bare = tail_latency_ms(lab, database)
    with stage.lendfs(database, ROOMY_MIB):
        report.ratio("99th percentile, to the bare directory's", tail_latency_ms(lab, database),
                     bare, "ms", at_most=1.2)


@case
def checkpoints(lab: Lab, report: Report) -> None:
    """Read-write pgbench's latency across two checkpoints, on the 1 ms disk."""
    compare_tails(lab, report, DATA_MIB)


@case
def checkpoints_fit(lab: Lab, report: Report) -> None:
    """The same with data that fits in RAM."""
    compare_tails(lab, report, LOCAL_MIB // 3)
