"""A pytest plugin that ends the run with the line `N passed, N failed, N skipped`."""

from collections import Counter

import pytest


class Tally:
    def __init__(self) -> None:
        self.outcomes: dict[str, str] = {}
        self.cases: dict[str, list[tuple[str, str]]] = {}

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if not report.passed:
            self.outcomes[report.nodeid] = report.outcome

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        decisive = report.when == "call" or not report.passed
        if decisive and self.outcomes.get(report.nodeid) != "failed":
            self.outcomes[report.nodeid] = report.outcome
        self.cases[report.nodeid] = [case for key, cases in report.user_properties
                                     if key == "cases" and isinstance(cases, list)
                                     for case in cases]

    @pytest.hookimpl(trylast=True)
    def pytest_unconfigure(self) -> None:
        total: Counter[str] = Counter()
        for test, outcome in self.outcomes.items():
            cases = self.cases.get(test, [])
            counts = Counter(result for _, result in cases)
            if not cases or outcome == "failed" and not counts["failed"]:
                counts[outcome] += 1
            total += counts
            for case, result in cases:
                if result == "skipped":
                    print(f"SKIPPED {test}: {case}")
        print(f"{total['passed']} passed, {total['failed']} failed, {total['skipped']} skipped")
