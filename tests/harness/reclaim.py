"""A pytest plugin for tests that count on unused pages staying in RAM.

Some hosts reclaim their guests' idle memory unasked. If the kernel says that this happened during
a test marked `keeps_pages`, and the test failed, it is run once more.
"""

from typing import Optional

import pytest
from _pytest.runner import runtestprotocol

from . import system
from .node import SANITIZER_REPORT


def _excusable(reports: list[pytest.TestReport]) -> bool:
    failures = [report for report in reports if report.failed]
    return bool(failures) and all(
        report.when == "call" and "WRONG BYTES" not in report.longreprtext
        and not SANITIZER_REPORT.search(report.longreprtext) for report in failures)


def pytest_runtest_protocol(item: pytest.Item, nextitem: Optional[pytest.Item]) -> Optional[bool]:
    if not item.get_closest_marker("keeps_pages"):
        return None
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    before = system.reclaimed_unasked()
    reports = runtestprotocol(item, log=False, nextitem=nextitem)
    if system.reclaimed_unasked() > before and _excusable(reports):
        print(f"\nthe machine reclaimed idle memory during {item.nodeid}: running it again")
        reports = runtestprotocol(item, log=False, nextitem=nextitem)
    for report in reports:
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True
