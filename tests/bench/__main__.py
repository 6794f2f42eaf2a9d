"""Runs benchmarks, prints each figure against its target, and saves them all as JSON."""

import argparse
import importlib
import pkgutil
import sys
import threading
import traceback
from pathlib import Path

from harness import BUILD, Lab, Unavailable

from . import CASES, Case, Report, cases

HUNG_AFTER_SECONDS = 900


def group_of(case: Case) -> str:
    return case.__module__.rpartition(".")[2]


def title_of(case: Case) -> str:
    return (case.__doc__ or "").partition("\n")[0]


def run(case: Case, report: Report) -> None:
    report.begin(case.__name__, title_of(case))
    try:
        with Lab() as lab:
            limit = threading.Timer(HUNG_AFTER_SECONDS, lab.abort_mounts)
            limit.start()
            try:
                case(lab, report)
            except (AssertionError, TimeoutError):
                print(lab.logs(), file=sys.stderr)
                raise
            finally:
                limit.cancel()
    except Unavailable as reason:
        report.end("skipped", str(reason))
    except Exception as failure:
        traceback.print_exc()
        report.end("failed", str(failure))
    else:
        report.end("ran")


def main() -> int:
    for module in pkgutil.iter_modules(cases.__path__):
        importlib.import_module(f"{cases.__name__}.{module.name}")
    parser = argparse.ArgumentParser(prog="make bench CASES=", description=__doc__)
    parser.add_argument("names", nargs="*", help="cases or groups (default: all)")
    parser.add_argument("--list", action="store_true", help="name the groups and their cases")
    parser.add_argument("--plots", type=Path, default=BUILD / "bench", help="where plots go")
    arguments = parser.parse_args()

    if arguments.list:
        for case in CASES:
            print(f"{group_of(case):<12} {case.__name__:<23} {title_of(case)}")
        return 0
    chosen = [] if arguments.names else CASES
    for name in arguments.names:
        matches = [case for case in CASES if name in (case.__name__, group_of(case))]
        if not matches:
            parser.error(f"no case or group is called {name}; --list names them")
        chosen += matches

    report = Report(BUILD / "bench", arguments.plots)
    for case in dict.fromkeys(chosen):
        run(case, report)
    return report.finish()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
