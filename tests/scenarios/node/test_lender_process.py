"""A mount's lender has a process of its own, whose memory stays and whose end costs only misses."""

import os
import signal
from pathlib import Path

import pytest
from scenarios.commands import Process

from harness import MIB, drop_cache, wait_until
from harness.system import page_out, read_fields

SMALL = ["env", "ASAN_OPTIONS=quarantine_size_mb=1"]


class Site:
    """A host that mounts and lends, and a borrower that has pooled a file there."""

    def __init__(self, lab, mib=32, cap=None):
        self.lab, self.disk = lab, lab.slow_disk(mib + 64)
        self.host, self.borrower = lab.nodes("host", "borrower")
        self.own = lab.make_file(lab.folder("own") / "file", MIB)
        self.host.mount(self.own.parent, None, cap, SMALL, lend=f"{mib + 8}M")
        lab.make_file(self.disk.path / "file", mib * MIB)
        self.file = self.borrower.mount(self.disk.path, lab.path / "mount") / "file"
        self.warm()

    def warm(self):
        self.borrower.wait_for(self.host)
        wait_until(lambda: not self.borrower.ctl("warm", self.file, check=False).returncode,
                   "the file to be warm")

    def lender_pid(self):
        return self.host.stats()["lender"]["pid"]

    def await_another(self, pid):
        wait_until(lambda: self.lender_pid() not in (pid, None), "a new lender")

    def missed(self):
        """The part of the file that comes from the disk."""
        drop_cache(self.file)
        with self.disk.counting() as reads:
            result = self.lab.read(self.file, pattern="shuffle", block=65536)
        return reads.pages / result.pages


def oom_score_adj(pid):
    return int(Path(f"/proc/{pid}/oom_score_adj").read_text())


def test_an_idle_pool_outlasts_reclaim(lab):
    site = Site(lab)
    pid = site.lender_pid()
    assert read_fields(Path(f"/proc/{pid}/status"))["RssAnon"] >= 32 * MIB
    assert (oom_score_adj(pid), oom_score_adj(site.host.pid)) == (1000, oom_score_adj("self"))
    page_out(pid)
    assert site.missed() <= 0.02


@pytest.mark.threads
def test_a_killed_lender_is_started_again_and_the_mount_goes_on(lab):
    site = Site(lab)
    stored = site.host.count("lender.stored")
    with Process(site.lender_pid()) as lender:
        lender.send(signal.SIGKILL)
    lab.read(site.own)
    assert site.missed() > 0.98
    site.await_another(lender.pid)
    site.warm()
    assert site.missed() <= 0.02
    assert site.host.count("lender.stored") >= 2 * stored


def test_a_stopped_lender_holds_up_neither_reads_nor_the_mounts_end(lab):
    site = Site(lab)
    with Process(site.lender_pid()) as lender:
        lender.send(signal.SIGSTOP)
        wait_until(lambda: site.host.stats()["lender"]["reason"] == "silent", "it to be missed")
        lab.read(site.own)
        assert site.missed() > 0.9
        site.host.stop()
        assert lender.ended(0)


def test_the_lender_ends_with_a_killed_mount(lab):
    site = Site(lab)
    with Process(site.lender_pid()) as lender:
        site.host.kill()
        assert lender.ended()


def ahead_of_all_on_one_processor(pid):
    """Some kernels lose sight of a victim that is exiting, and kill again if they get to run before
    it has freed any memory. Returns a prefix for commands that are not to get that chance."""
    processor = min(os.sched_getaffinity(0))
    for thread in map(int, os.listdir(f"/proc/{pid}/task")):
        os.sched_setaffinity(thread, {processor})
        try:
            os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(1))
        except PermissionError:
            pytest.skip("real-time scheduling is not allowed here")
    return ["taskset", "--cpu-list", processor]


def test_a_stopped_lender_is_the_only_one_killed_when_ram_runs_out(lab):
    cap = lab.cap(512)
    site = Site(lab, 224, cap)
    pid = site.lender_pid()
    with Process(pid) as lender:
        lender.send(signal.SIGSTOP)
        lab.run([*ahead_of_all_on_one_processor(pid), "dd", "if=/dev/zero", "of=/dev/null",
                 "count=1", "bs=320M"], cap)
        assert lender.ended()
    assert cap.oom_kills() == 1
    lab.read(site.own)
    site.await_another(pid)


@pytest.mark.guest
def test_a_lender_that_could_not_die_alone_turns_lazy(lab):
    cap = lab.cap(128)
    lender = lab.node("lender").lend("16M", cap)
    assert not lender.stats()["lender"]["discardable"] and oom_score_adj(lender.pid) == 1000
    (cap.path / "memory.oom.group").write_text("1")
    wait_until(lambda: lender.stats()["lender"]["discardable"], "it to turn lazy")
    wait_until(lambda: "memory.oom.group" in lender.ctl("stats").stdout, "it to say why")
    assert oom_score_adj(lender.pid) == oom_score_adj("self")
