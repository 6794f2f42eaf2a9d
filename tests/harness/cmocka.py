"""Runs CMocka programs under pytest, counting each of their cases."""

import os
import re
import subprocess
from typing import Any, Iterator, Optional, Sequence

import pytest

from .system import ROOT, Word, program

_OUTCOMES = {"OK": "passed", "FAILED": "failed", "ERROR": "failed", "SKIPPED": "skipped"}
_CASE = re.compile(r"\[ RUN +\] (.+)\n(?:(?!\[ RUN ).*\n)*?.*\[ +(OK|FAILED|ERROR|SKIPPED) +\] \1$",
                   re.MULTILINE)


def run_cases(item: pytest.Item, name: str, arguments: Sequence[Word] = (),
              environment: Optional[dict[str, str]] = None) -> None:
    """Runs a built program, and records its cases on the item for the final count."""
    done = subprocess.run([program(name), *map(str, arguments)], cwd=ROOT, text=True,
                          errors="replace", env={**os.environ, **(environment or {})},
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    cases = [(case, _OUTCOMES[word]) for case, word in _CASE.findall(done.stdout)]
    item.user_properties.append(("cases", cases))
    if done.returncode or not cases:
        pytest.fail(f"{name} ended with status {done.returncode} after {len(cases)} cases:\n"
                    f"{done.stdout}", pytrace=False)


class UnitProgram(pytest.Item):
    def runtest(self) -> None:
        run_cases(self, f"unit/{self.name}")

    def reportinfo(self) -> tuple[Any, int, str]:
        return self.path, 0, self.name


class UnitSource(pytest.File):
    def collect(self) -> Iterator[pytest.Item]:
        item = UnitProgram.from_parent(self, name=f"{self.path.parent.name}/{self.path.stem}")
        item.add_marker("unit")
        yield item
