"""Miss-ratio curves: how true they are, and what they cost."""

import json
import random
import resource
from pathlib import Path
from typing import Any, Iterable

from harness import KIB, Lab, Unavailable, program
from harness.curves import PUBLISHED_MISSES, forecast, public_traces

from .. import Report, case
from ..rig import Rig

SIZES, BLOCK = 100, 16 * KIB


def _mrc(lab: Lab, trace: Path, sizes: Iterable[int], *options: str) -> dict[str, Any]:
    report: dict[str, Any] = json.loads(lab.run([
        program("lendfsctl"), "mrc", "--json", "--trace", trace,
        "--at", ",".join(map(str, sizes)), *options]).stdout)
    return report


def _sampling(lab: Lab, report: Report, name: str, trace: Path) -> None:
    """The error over evenly spaced sizes, up to that of all the pages."""
    pages = _mrc(lab, trace, [1])["first_touches"]
    sizes = [pages * (2 * i + 1) // (2 * SIZES) for i in range(SIZES)]
    exact, sampled = _mrc(lab, trace, sizes, "--exact"), _mrc(lab, trace, sizes)
    errors = [abs(one["miss_ratio"] - other["miss_ratio"])
              for one, other in zip(exact["curve"], sampled["curve"])]
    report.figure(f"{name}: mean error when sampled", sum(errors) / SIZES, "",
                  f"at most {max(errors):.4f}; {exact['reads']:,} reads of "
                  f"{exact['first_touches']:,} pages, in {sampled['memory_bytes']:,} bytes",
                  at_most=0.01)


@case
def curve_traces(lab: Lab, report: Report) -> None:
    """LRU curves of public traces (recorded by headissue GmbH, CC BY 4.0)."""
    traces = public_traces(PUBLISHED_MISSES)
    if not traces:
        raise Unavailable("set LENDFS_TRACES to the folder of the public traces")
    for name, text in traces.items():
        trace, published = lab.path / name, PUBLISHED_MISSES[name]
        trace.write_text(text)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        exact = _mrc(lab, trace, published, "--exact")
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        report.figure(f"{name}: miss counts that differ",
                      sum(point["misses"] != published[point["pages"]] for point in exact["curve"]),
                      "", at_most=0)
        report.figure(f"{name}: exact, with parsing", exact["reads"] / seconds / 1e6,
                      "M reads/s", "of processor time", at_least=2)
        _sampling(lab, report, name, trace)


@case
def curve_sampling(lab: Lab, report: Report) -> None:
    """Sampled LRU curves of generated traces, on scattered page numbers."""
    chance, trace = random.Random(1).random, lab.path / "trace"
    traces: dict[str, Iterable[int]] = {
        "short": (int(1000 ** chance()) for _ in range(2000)),
        "uniform": (int(500_000 * chance()) for _ in range(3_000_000)),
        "Zipf": (int(2e6 ** chance()) for _ in range(3_000_000)),
        "hot page in a scan": (i * (chance() < 0.5) for i in range(3_000_000)),
        "long": (int(1e7 * chance() ** 5) for _ in range(20_000_000)),
        "loop": (i % 300_000 for i in range(1_500_000)),
    }
    for name, pages in traces.items():
        with trace.open("w") as out:
            out.writelines(f"{page * page * 7919 + page}\n" for page in pages)
        _sampling(lab, report, name, trace)
    for mode, most in ("exact", 2), ("sampled", 5):
        options = ["--exact"] if mode == "exact" else []
        found = _mrc(lab, trace, [1], *options)["working_set_pages"]
        report.share(f"loop: error of the working set, {mode}", abs(found - 300_000), 300_000,
                     at_most=most)


def _cost(lab: Lab, pages: int, block: int, reads: int, strategy: str) -> dict[str, float]:
    cost: dict[str, float] = json.loads(lab.run([
        program("programs/cache_curve_cost"), pages, block, reads, strategy]).stdout)
    return cost


@case
def curve_cost(lab: Lab, report: Report) -> None:
    """The live curve's processor time, beside the headline's reads; and its memory."""
    rig = Rig(lab)
    reader = rig.warm(rig.start())
    cost = _cost(lab, rig.pages, 1, 4_000_000, "non-inclusive")["ns_per_page"]
    for threads in 1, 16:
        before = rig.borrower.count("reads.pages")
        seconds = reader.read(pattern="random", threads=threads, seconds=2).seconds
        report.share(f"of a read that misses local RAM, {threads} thread(s)", cost,
                     1e9 * seconds / (rig.borrower.count("reads.pages") - before), "ns", at_most=2)
    report.figure("memory after reading 128 GiB", _cost(
        lab, 1 << 25, 256, 1 << 19, "exclusive")["bytes"] / 1e6, "MB", at_most=1)


def _prediction(lab: Lab, report: Report, pattern: str, passes: int) -> None:
    """The real ratio is the device's share of the pages that missed local RAM, in a last pass."""
    rig = Rig(lab, file=512, local=64)
    rig.disk.speed(0, 0)
    for strategy in "non-inclusive", "exclusive":
        predicted = 0.0
        for pool in 32, 256:
            reader = rig.start(pool, daemon_capped=False, strategy=strategy, fallback="off")
            reader.read(pattern=pattern, passes=passes - 1, threads=4, block=BLOCK)
            before = rig.borrower.count("reads.pages")
            from_disk, _ = rig.from_disk(reader, pattern=pattern, threads=4, block=BLOCK)
            real = from_disk / (rig.borrower.count("reads.pages") - before)
            if pool == 32:
                predicted = forecast(rig.borrower, "256M")
        report.figure(f"error at 256 MiB, {strategy}", abs(predicted - real), "",
                      f"{predicted:.3f} predicted from 32 MiB, {real:.3f} real", at_most=0.05)


@case
def curve_uniform(lab: Lab, report: Report) -> None:
    """What a 32 MiB pool predicts of 256 MiB: uniform reads of 512 MiB, with 64 MiB local."""
    _prediction(lab, report, "random", 3)


@case
def curve_zipf(lab: Lab, report: Report) -> None:
    """The same for Zipf reads."""
    _prediction(lab, report, "zipf", 10)


@case
def curve_epochs(lab: Lab, report: Report) -> None:
    """The same for shuffled epochs."""
    _prediction(lab, report, "shuffle", 3)
