"""Whatever befalls a lender or its link, reads go on and are right, and the pool comes back."""

import pytest

from harness import wait_until
from scenarios.pooling import Job

pytestmark = pytest.mark.threads


@pytest.fixture
def job(lab):
    return Job(lab)


def wait_for_disk_reads(job):
    start = job.disk.reads().pages
    wait_until(lambda: job.disk.reads().pages > start + 1000, "reads to go to the disk")


def test_a_lender_may_start_late_and_restart(job):
    job.mount()
    assert job.disk_share() >= 1
    assert job.borrower.peer(job.lender)["state"] == "down"
    for _ in range(2):
        job.lender.lend("128M")
        job.borrower.wait_for(job.lender)
        assert job.cold_disk_share() > 0.5
        job.read_until()
        job.lender.stop()


def test_a_restarted_borrower_does_not_use_its_old_pages(job, lab):
    job.start()
    job.read_until()
    job.borrower.stop()
    lab.make_file(job.file, job.file.stat().st_size, seed=1)
    job.mount()
    assert job.disk_share(seed=1) >= 1
    job.read_until(seed=1)


def test_a_lender_killed_under_load_costs_only_misses(job):
    job.start()
    job.read_until()
    load = job.start_reading()
    job.lender.kill()
    wait_for_disk_reads(job)
    load.stop()
    job.borrower.wait_for(job.lender, state="down")
    assert job.cold_disk_share() >= 1


def test_one_of_two_lenders_killed_leaves_the_other_in_use(job, lab):
    other = lab.node("other").lend("128M")
    job.start()
    job.borrower.wait_for(other)
    job.read_until()
    job.lender.kill()
    job.read_until()


def test_a_frozen_lender_is_passed_over_and_its_pages_are_used_again(job):
    job.start()
    job.read_until()
    load = job.start_reading()
    job.lender.freeze()
    wait_for_disk_reads(job)
    load.stop()
    assert job.borrower.peer(job.lender)["state"] in ("slow", "down")

    job.lender.thaw()
    job.borrower.wait_for(job.lender)
    assert job.cold_disk_share() < 0.9, "nothing that it held was used"
    job.read_until()


def test_reads_outlast_a_partition_and_cut_connections(job):
    relay = job.borrower.relay_to(job.lender)
    job.start()
    job.read_until()
    load = job.start_reading()
    relay.partition()
    wait_for_disk_reads(job)
    relay.heal()
    job.borrower.wait_for(job.lender)
    connections = relay.counts()["connections"]
    relay.cut()
    wait_until(lambda: relay.counts()["connections"] > connections, "a new connection")
    load.stop()
    job.read_until()


def test_a_link_slower_than_the_disk_is_left_alone_until_it_recovers(job):
    relay = job.borrower.relay_to(job.lender)
    job.start()
    job.disk.speed(8000)
    job.read_until(threads=16, share=0.3)

    relay.delay(40)
    wait_until(lambda: job.disk_share(ops=50) and job.borrower.peer(job.lender)["state"] == "slow",
               "the link to be found slow")
    wait_until(lambda: job.cold_disk_share(ops=200, threads=16) > 0.95, "the disk to be preferred")
    assert job.borrower.count("gets.bypassed") > 0

    relay.heal()
    job.borrower.wait_for(job.lender)
    job.read_until(threads=16, ops=500, share=0.3)


@pytest.mark.parametrize("encrypt", ["on", "off"])
@pytest.mark.parametrize("direction", ["replies", "requests"])
def test_a_corrupting_link_costs_only_misses(job, encrypt, direction):
    relay = job.borrower.relay_to(job.lender)
    job.start(encrypt=encrypt)
    if direction == "replies":
        job.read_until()
    relay.corrupt(100_003, replies=direction == "replies", requests=direction == "requests")
    wait_until(lambda: job.cold_disk_share() and relay.counts()["flipped"] >= 3, "damage")
    relay.heal()
    job.read_until()
