"""Fixtures, markers and the rules that hold for every test. DEVELOPERS.md describes them."""

import os
import signal
import threading

import pytest

from harness import IN_GUEST, Lab, Unavailable, cmocka as cmocka_programs, guest, system
from harness.tally import Tally

TIMEOUT_SECONDS = 300 if IN_GUEST else 180

# Debian keeps mkfs, losetup and their like off an ordinary user's PATH.
os.environ["PATH"] += ":/usr/sbin:/sbin"
EXPIRED = pytest.StashKey()
open_labs = []


def pytest_configure(config):
    config.pluginmanager.register(guest.Recorder(config) if IN_GUEST else guest.Replayer(config))
    config.pluginmanager.register(Tally())


def pytest_collect_file(file_path, parent):
    if file_path.suffix == ".c" and file_path.parent.parent.name == "unit":
        return cmocka_programs.UnitSource.from_parent(parent, path=file_path)
    return None


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_kernels"):
        guest.run_on_both_kernels(metafunc)


def pytest_runtest_setup(item):
    if guest.needs_guest(item):
        raise Unavailable(guest.why_unavailable())
    if item.get_closest_marker("root"):
        system.require_root("this test")
    for marker in item.iter_markers("needs"):
        system.require_commands(*marker.args)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item, call):
    report = (yield).get_result()
    # CI is set up to run everything, so there a missing prerequisite stays a failure.
    if call.excinfo and call.excinfo.errisinstance(Unavailable) and os.environ.get("CI") != "true":
        report.outcome = "skipped"
        report.longrepr = (str(item.path), item.location[1] + 1, str(call.excinfo.value))
    # The alarm's own exception can be lost, if it strikes while another is being handled.
    if EXPIRED in item.stash and report.passed:
        report.outcome, report.longrepr = "failed", item.stash[EXPIRED]
    if report.failed:
        report.sections += [("daemons' logs", lab.logs()) for lab in open_labs]


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_protocol(item):
    if guest.needs_guest(item):  # it is timed there, where the wait for the boot does not count
        yield
        return
    marker = item.get_closest_marker("timeout")
    seconds = marker.args[0] if marker else TIMEOUT_SECONDS

    def expire():
        item.stash[EXPIRED] = f"timed out after {seconds} s"
        signal.pthread_kill(threading.main_thread().ident, signal.SIGALRM)
        # No signal frees a thread that waits for a hung FUSE daemon.
        for lab in open_labs:
            lab.abort_mounts()

    signal.signal(signal.SIGALRM, lambda *_: pytest.fail(item.stash[EXPIRED]))
    timer = threading.Timer(seconds, expire)
    timer.daemon = True
    timer.start()
    yield
    timer.cancel()


def open_lab():
    lab = Lab()
    open_labs.append(lab)
    try:
        with lab:
            yield lab
    finally:
        open_labs.remove(lab)


@pytest.fixture
def lab():
    """A lab for this test alone. The test fails if a daemon crashes or a sanitizer reports."""
    yield from open_lab()


@pytest.fixture(scope="module")
def module_lab():
    """A lab that the tests of one file share."""
    yield from open_lab()


@pytest.fixture
def cmocka(request):
    """cmocka("unit/LAYER/NAME", *arguments, VARIABLE="value") runs it, and counts its cases."""
    def run(name, *arguments, **environment):
        cmocka_programs.run_cases(request.node, name, arguments, environment)

    return run


@pytest.fixture
def rdma_addresses():
    """Two local addresses that RDMA reaches, for a test marked `rdma`. They may be the same."""
    return ("192.0.2.1", "192.0.2.2") if IN_GUEST else (guest.rdma_address(),) * 2
