"""Runs tests/programs/checker.c on a real mount, short of memory, while its lenders fail.

CHECKER_SECONDS is the time for all four configurations together. CHECKER_SEED picks the operations
and the faults.
"""

import json
import os
import random
import subprocess
import time

import pytest

from harness import MIB, mutant, program, wait_until
from harness.faults import FaultyStore
from harness.system import PATIENCE
from scenarios.ways import needs_passthrough

SECONDS = float(os.environ.get("CHECKER_SECONDS", 8))
SEED = int(os.environ.get("CHECKER_SEED", 1))
CONFIGURATIONS = [(strategy, encrypt) for strategy in ("non-inclusive", "exclusive")
                  for encrypt in ("on", "off")]


# Each fault in a lender has to meet traffic, which the defaults would rightly send to the store.
ALWAYS_THE_POOL = {"filter": "off", "fallback": "off"}


class CheckerFailed(AssertionError):
    pass


class Run:
    """The checker at work on a mount with two lenders, one of them behind a relay."""

    def __init__(self, lab, seed, daemon=None, store=None, outside=False, ways=False, **options):
        self.seed, self.random = seed, random.Random(seed)
        self.node, *self.lenders = lab.nodes("node", "relayed", "pinned")
        self.relay = self.node.relay_to(self.lenders[0])
        for lender in self.lenders:
            self.start_lender(lender)
        backing, self.cap = store.server if store else lab.folder("backing"), lab.cap(20)
        # Otherwise the sanitizer's store of freed blocks would look like a leak.
        sanitizer = f"ASAN_OPTIONS={os.environ.get('ASAN_OPTIONS', '')}:quarantine_size_mb=4"
        instead = ["sh", "-c", 'shift; exec "$0" "$@"', daemon] if daemon else []
        mount = self.node.mount(store.path if store else backing, lab.path / "mount",
                                prefix=["env", sanitizer, *instead], **options)
        self.node.wait_for(*self.lenders)
        self.checker = lab.spawn(
            [program("programs/checker"), *["--outside"] * outside, *["--ways"] * ways, mount,
             backing, seed, int(PATIENCE), self.cap.path / "cgroup.procs"],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        if self.checker.stdout.readline() != "ready\n":
            self.finish()

    def start_lender(self, lender):
        # Together they hold less than the files, so they also replace pages.
        lender.lend("16M", lend_memory="pinned" if lender.name == "pinned" else "lazy")

    def until(self, condition, what):
        def met():
            if self.checker.poll() is not None:
                self.finish()
            return condition()

        wait_until(met, what)

    def pause(self, longest):
        time.sleep(self.random.uniform(0, longest))

    def await_hits(self, pages):
        goal = self.node.count("reads.peer_hits") + pages
        self.until(lambda: self.node.count("reads.peer_hits") >= goal, "hits in the pool")

    def await_opens(self, way, count):
        goal = self.node.count(f"opens.{way}") + count
        self.until(lambda: self.node.count(f"opens.{way}") >= goal, f"opens that go {way}")

    def change_ways(self, count):
        """Streams go direct while there is a pool, and are passed through while there is none."""
        self.await_opens("direct", count)
        for lender in self.lenders:
            lender.kill()
        self.await_opens("passthrough", 3 * count)
        for lender in self.lenders:
            self.start_lender(lender)
        self.await_hits(100)
        self.await_opens("cached", count)

    def kill(self):
        lender = self.random.choice(self.lenders)
        lender.kill()
        self.pause(0.2)
        self.start_lender(lender)

    def freeze(self):
        lender = self.random.choice(self.lenders)
        lender.freeze()
        self.pause(0.6)
        lender.thaw()

    def corrupt(self):
        """Goes on until the node has been handed a damaged page."""
        before = self.node.count("gets.rejected")
        self.relay.corrupt(self.random.randrange(20_000, 60_000))
        self.until(lambda: self.node.count("gets.rejected") > before, "a damaged page")
        self.relay.heal()

    def disturb_link(self):
        self.random.choice([self.relay.cut, self.relay.partition, lambda: self.relay.delay(20),
                            lambda: self.relay.corrupt(50_000, replies=False, requests=True)])()
        self.pause(0.4)
        self.relay.heal()

    def footprint(self):
        return self.node.status()["RssAnon"], len(os.listdir(f"/proc/{self.node.pid}/fd"))

    def finish(self):
        """Returns how often each operation ran."""
        output, complaint = self.checker.communicate(timeout=3 * PATIENCE)
        if self.checker.returncode:
            raise CheckerFailed(f"seed {self.seed}, status {self.checker.returncode}, "
                                f"{self.cap.oom_kills()} OOM kills:\n{complaint}")
        return json.loads(output)


@pytest.mark.timeout(SECONDS + 180)
@pytest.mark.parametrize("strategy, encrypt", CONFIGURATIONS)
def test_no_wrong_byte_hang_or_leak_while_lenders_fail(lab, strategy, encrypt):
    seed = SEED * len(CONFIGURATIONS) + CONFIGURATIONS.index((strategy, encrypt))
    run = Run(lab, seed, strategy=strategy, encrypt=encrypt, **ALWAYS_THE_POOL)
    end = time.monotonic() + SECONDS / len(CONFIGURATIONS)
    run.await_hits(500)
    memory, descriptors = run.footprint()
    for fault in run.corrupt, run.freeze, run.kill:
        fault()
    while time.monotonic() < end:
        run.await_hits(500)
        run.random.choice([run.kill, run.freeze, run.corrupt, run.disturb_link])()
        run.pause(min(2, SECONDS / 20))
    run.await_hits(100)

    memory_after, descriptors_after = run.footprint()
    operations = run.finish()
    print(f"seed {seed}: {operations}\n{run.node.stats()['reads']}\n"
          f"the daemon grew from {memory / MIB:.1f} to {memory_after / MIB:.1f} MiB")
    assert memory_after < memory + 24 * MIB
    assert descriptors_after < descriptors + 64


@pytest.mark.timeout(SECONDS + 180)
@pytest.mark.parametrize("outside_changes", ["check", "never"])
def test_no_wrong_byte_or_hang_on_a_volume(lab, outside_changes):
    run = Run(lab, SEED, volume="data", outside_changes=outside_changes, **ALWAYS_THE_POOL)
    end = time.monotonic() + SECONDS / 8
    run.await_hits(500)
    while time.monotonic() < end:
        run.random.choice([run.kill, run.freeze, run.disturb_link])()
        run.await_hits(100)
    print(run.finish(), run.node.stats()["volume"])


@pytest.mark.timeout(SECONDS + 180)
@pytest.mark.parametrize("kind", ["local", "stalling"])
def test_no_wrong_byte_or_hang_with_a_writer_behind_the_mount(lab, kind):
    store = FaultyStore(lab) if kind == "stalling" else None
    run = Run(lab, SEED, store=store, outside=True)
    end = time.monotonic() + SECONDS / 4
    while time.monotonic() < end:
        if store:
            store.stall(*run.random.choice([(1, 0.0005), (20, 0.01), (300, 0.3), (3000, 3)]))
        run.pause(min(2, SECONDS / 20))
        changes = run.node.count("files.outside_changes")
        run.until(lambda: run.node.count("files.outside_changes") > changes, "an outside change")
    print(run.finish(), run.node.stats()["reads"])


@needs_passthrough
@pytest.mark.timeout(SECONDS + 180)
@pytest.mark.parametrize("options", [{"outside": True}, {"volume": "data"},
                                     {"outside_changes": "never"}], ids=lambda each: [*each][0])
def test_no_wrong_byte_or_hang_while_files_change_ways(lab, options):
    run = Run(lab, SEED, ways=True, **options, **ALWAYS_THE_POOL)
    end = time.monotonic() + SECONDS / 8
    run.change_ways(8)
    while time.monotonic() < end:
        run.change_ways(8)
    print(run.finish(), run.node.stats()["opens"])


@pytest.mark.parametrize("name", ["no_hash_check", "no_invalidation"])
def test_it_catches_a_daemon_with_a_safeguard_taken_out(module_lab, lab, name):
    daemon = mutant.build(name, module_lab.path, "lendfs") / "lendfs"
    with pytest.raises(CheckerFailed, match="wrong bytes"):
        run = Run(lab, SEED, daemon, encrypt="off", **ALWAYS_THE_POOL)
        if name == "no_hash_check":
            run.await_hits(100)
            run.relay.corrupt(30_000)
        run.until(lambda: False, "the checker to notice")
