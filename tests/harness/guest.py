"""A pytest plugin that runs marked tests in the Soft-RoCE guest.

For each kernel one guest boots, and runs all of that kernel's tests under a pytest of its own,
while the host gets on with the others. The guests take turns, since each needs most of the
processors. The host then replays their reports one by one.
"""

import functools
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Optional

import pytest

from .system import BUILD, IN_GUEST, LAB, ROOT, wait_until

PASSED_ON = "LENDFS_BUILD LENDFS_IN_GUEST TMPDIR CI PYTEST_DISABLE_PLUGIN_AUTOLOAD " \
            "ASAN_OPTIONS UBSAN_OPTIONS TSAN_OPTIONS"
LIMIT_SECONDS = 780
KERNELS = "6.1", "6.12"


@functools.cache
def rdma_address() -> Optional[str]:
    """An IPv4 address of one of this machine's own active RDMA devices."""
    for port in sorted(Path("/sys/class/infiniband").glob("*/ports/*")):
        if "ACTIVE" not in (port / "state").read_text():
            continue
        names = [entry.name for entry in port.parents[1].glob("device/net/*")]
        names += [entry.read_text().strip() for entry in port.parents[1].glob("parent")]
        for name in names:
            links = json.loads(subprocess.check_output(["ip", "-j", "-4", "address", "show", name]))
            for link in links:
                for address in link.get("addr_info", []):
                    return str(address["local"])
    return None


def needs_guest(item: pytest.Item) -> bool:
    if IN_GUEST:
        return False
    return bool(item.get_closest_marker("guest")
                or item.get_closest_marker("rdma") and not rdma_address())


def kernel_of(item: pytest.Item) -> str:
    named = [mark.kwargs["kernel"] for mark in item.iter_markers("guest") if mark.kwargs]
    return str(named[0]) if named else os.environ.get("LENDFS_GUEST_KERNEL", KERNELS[0])


def run_on_both_kernels(test: pytest.Metafunc) -> None:
    if "guest_kernel" not in test.fixturenames:
        test.fixturenames.append("guest_kernel")
    # A real RDMA device takes the place of the first guest.
    real = test.definition.get_closest_marker("rdma") and not IN_GUEST and rdma_address()
    test.parametrize("guest_kernel", [
        pytest.param(kernel, id=f"linux{kernel}", marks=(
            [] if real and kernel == KERNELS[0] else pytest.mark.guest(kernel=kernel)))
        for kernel in KERNELS])


def why_unavailable() -> Optional[str]:
    if platform.machine() != "x86_64":
        return "the guest needs an x86-64 host"
    if not shutil.which("qemu-system-x86_64"):
        return "the guest needs QEMU: run `make deps`"
    return None


class Recorder:
    """The guest's half."""

    def __init__(self, config: pytest.Config) -> None:
        self.config = config

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        data = self.config.hook.pytest_report_to_serializable(config=self.config, report=report)
        with open("/run/out/reports", "a") as reports:
            print(json.dumps(data), file=reports, flush=True)
            os.fsync(reports.fileno())


class Guest:
    """One boot, and the tests that it runs."""

    def __init__(self, kernel: str, tests: list[str]) -> None:
        self.out = Path(tempfile.mkdtemp(prefix="lendfs-guest-"))
        environment = {**os.environ, "RDMA_VM_OUT": str(self.out), "RDMA_VM_ENV": PASSED_ON,
                       "LENDFS_BUILD": str(BUILD), "LENDFS_IN_GUEST": "1",
                       "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        with (self.out / "output").open("w") as output:
            self.process = subprocess.Popen(
                [LAB / "rdma-vm", "-k", kernel, "-m", "1536", "-t", str(LIMIT_SECONDS), "-s", BUILD,
                 "env", "TMPDIR=/run/scratch", sys.executable, "-m", "pytest", *tests],
                cwd=ROOT, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def ended(self) -> bool:
        return self.process.poll() is not None

    def read(self, name: str) -> str:
        path = self.out / name
        return path.read_text(errors="replace") if path.exists() else ""

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()
        shutil.rmtree(self.out)


class Replayer:
    """The host's half."""

    def __init__(self, config: pytest.Config) -> None:
        self.config = config
        self.waiting: dict[str, list[str]] = {}
        self.guests: dict[str, Guest] = {}

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        items.sort(key=lambda item: kernel_of(item) if needs_guest(item) else "")

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        if why_unavailable() or self.config.option.collectonly:
            return
        for item in filter(needs_guest, session.items):
            self.waiting.setdefault(kernel_of(item), []).append(item.nodeid)
        self._boot_next()

    def _boot_next(self) -> None:
        if self.waiting and all(guest.ended() for guest in self.guests.values()):
            kernel = min(self.waiting)
            self.guests[kernel] = Guest(kernel, self.waiting.pop(kernel))

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Optional[bool]:
        self._boot_next()
        if not self.guests or not needs_guest(item):
            return None
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        # The last test on the host left its module set up, expecting this one to run there.
        item.session._setupstate.teardown_exact(None)
        for report in wait_until(lambda: self._reports(item), "the guest", LIMIT_SECONDS + 600):
            item.ihook.pytest_runtest_logreport(report=report)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
        return True

    def _reports(self, item: pytest.Item) -> Optional[list[pytest.TestReport]]:
        self._boot_next()
        guest = self.guests.get(kernel_of(item))
        if not guest:
            return None
        ended = guest.ended()
        records = [json.loads(line) for line in guest.read("reports").split("\n")[:-1]]
        records = [record for record in records if record["nodeid"] == item.nodeid]
        if records and records[-1]["when"] == "teardown":
            return [self._restore(record) for record in records]
        if not ended:
            return None
        story = (f"the guest ended with status {guest.process.returncode} before this test did:\n"
                 f"{guest.read('output')[-6000:]}\n{guest.read('console.log')[-3000:]}")
        return [pytest.TestReport(item.nodeid, item.location, {}, "failed", story, "call")]

    def _restore(self, record: dict[str, object]) -> pytest.TestReport:
        report: pytest.TestReport = self.config.hook.pytest_report_from_serializable(
            config=self.config, data=record)
        if isinstance(report.longrepr, list):  # a skip's reason, which JSON made a list
            report.longrepr = tuple(report.longrepr)
        return report

    def pytest_unconfigure(self) -> None:
        for guest in self.guests.values():
            guest.close()
