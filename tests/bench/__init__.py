"""The benchmarks behind `make bench`.

Every module in `cases/` is loaded. A function there that is marked `@case` is given a fresh lab
and the report, and is chosen by its own name or by its module's.
"""

from typing import Callable

from harness import Lab

from .report import Report

Case = Callable[[Lab, Report], None]
CASES: list[Case] = []


def case(function: Case) -> Case:
    """Registers a case. The first line of its docstring is its title."""
    CASES.append(function)
    return function


__all__ = ["CASES", "Case", "Report", "case"]
