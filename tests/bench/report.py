"""Figures and their targets, for the terminal and as JSON."""

import json
import os
import platform
import time
from collections import Counter
from pathlib import Path
from typing import Any, Optional

from harness import GIB
from harness.system import read_fields, reclaimed_unasked


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 3):.3g}"


def with_unit(value: float, unit: str) -> str:
    return number(value) + (unit if unit in ("x", "%", "") else f" {unit}")


class Report:
    """A row with neither `at_least` nor `at_most` is for information."""

    def __init__(self, folder: Path, plots: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / time.strftime("results-%Y%m%d-%H%M%S.json")
        self._plots = plots
        self._cases: list[dict[str, Any]] = []
        self._began, self._reclaimed = 0.0, 0
        memory = read_fields(Path("/proc/meminfo"))["MemTotal"] / GIB
        self._machine = f"Linux {platform.release()}, {os.cpu_count()} cores, {memory:.0f} GiB"
        print(self._machine)

    def figure(self, label: str, value: float, unit: str, detail: str = "",
               at_least: Optional[float] = None, at_most: Optional[float] = None) -> None:
        targets = [f"{sign} {with_unit(bound, unit)}"
                   for sign, bound in ((">=", at_least), ("<=", at_most)) if bound is not None]
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        verdict = "" if not targets else "met" if met else "MISSED"
        print(f"  {label:<46} {with_unit(value, unit):>12}  {', '.join(targets):<13} {verdict:<6}"
              f"  {detail}".rstrip(), flush=True)
        self._cases[-1]["rows"].append({
            "label": label, "value": value, "unit": unit, "detail": detail,
            "at_least": at_least, "at_most": at_most, "verdict": verdict.lower() or None})

    def ratio(self, label: str, ours: float, theirs: float, unit: str,
              at_least: Optional[float] = None, at_most: Optional[float] = None) -> None:
        self.figure(label, ours / theirs, "x", f"{number(ours)} against {with_unit(theirs, unit)}",
                    at_least, at_most)

    def share(self, label: str, part: float, whole: float, unit: str = "pages",
              at_least: Optional[float] = None, at_most: Optional[float] = None) -> None:
        """The targets are percentages."""
        self.figure(label, 100 * part / whole, "%", f"{number(part)} of {with_unit(whole, unit)}",
                    at_least, at_most)

    def plot(self, name: str, svg: str) -> None:
        self._plots.mkdir(parents=True, exist_ok=True)
        (self._plots / f"{name}.svg").write_text(svg)
        print(f"  drew {self._plots / name}.svg")

    def begin(self, name: str, title: str) -> None:
        print(f"\n{name}: {title}", flush=True)
        self._cases.append({"name": name, "title": title, "rows": []})
        self._began, self._reclaimed = time.monotonic(), reclaimed_unasked()

    def end(self, outcome: str, reason: str = "") -> None:
        seconds = round(time.monotonic() - self._began)
        if reclaimed := reclaimed_unasked() - self._reclaimed:
            self.figure("reclaimed proactively meanwhile", reclaimed, "pages", "page cache suffers")
        print(f"  ({seconds} s)" if outcome == "ran" else f"  {outcome.upper()}: {reason}")
        self._cases[-1].update(outcome=outcome, reason=reason, seconds=seconds)
        self._path.write_text(json.dumps({"machine": self._machine, "cases": self._cases},
                                         indent=1) + "\n")

    def finish(self) -> int:
        """Returns the exit status. A missed target is a result, not an error."""
        verdicts = Counter(row["verdict"] for case in self._cases for row in case["rows"])
        outcomes = Counter(case["outcome"] for case in self._cases)
        print(f"\n{verdicts['met']} targets met, {verdicts['missed']} missed; "
              f"{outcomes['failed']} cases failed, {outcomes['skipped']} skipped. "
              f"Saved as {self._path}")
        return 1 if outcomes["failed"] or not outcomes["ran"] else 0
