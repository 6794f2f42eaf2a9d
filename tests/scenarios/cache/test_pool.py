"""Evicted pages go to the pool and come back, as the device's own read counts show."""

import itertools

import pytest

from harness import KIB, MIB, PAGE, drop_cache, wait_until, within_passes
from scenarios.pooling import FILE_MIB, FILE_PAGES, LOCAL_MIB, Job

SCAN = {"pattern": "sequential", "block": 128 * KIB, "threads": 1}


@pytest.fixture
def job(lab):
    return Job(lab)


@pytest.mark.threads
def test_rereads_stop_going_to_the_disk(job):
    job.start()
    assert job.disk_share(block=PAGE, threads=16) >= 1
    job.read_until(block=PAGE, threads=16)
    stats = job.borrower.stats()
    assert stats["reads"]["peer_hits"] >= FILE_PAGES / 2
    assert stats["reads"]["pages"] == stats["reads"]["peer_hits"] + stats["reads"]["backing"]
    assert stats["gets"]["rejected"] == 0
    assert job.lender.count("lender.bytes") >= (FILE_MIB - LOCAL_MIB) * MIB


@pytest.mark.root
@pytest.mark.parametrize("options", [{"encrypt": "off"}, {"lend_memory": "pinned"}],
                         ids=["unencrypted", "pinned"])
def test_other_settings_pool_too(job, options):
    job.start(**options)
    job.read_until()


def test_mapped_reads_are_pooled_and_not_taken_for_a_scan(job):
    job.start(filter="on")
    job.read_until(mmap=True, pattern="random", block=PAGE, ops=400, threads=1, share=0.5)


def test_small_files_read_whole_are_pooled(job, lab):
    files = [job.disk.path / f"small{index}" for index in range(360)]
    lab.write(files, 100_000, block=100_000, threads=4)
    drop_cache(*files)
    job.start(filter="on")
    job.read_until(file=files, block=100_000, no_advice=True)


@pytest.mark.threads
def test_written_pages_reach_the_pool(job, lab):
    job.start(filter="off")
    seeds = itertools.count(1)

    def first_read_comes_mostly_from_the_pool():
        seed = next(seeds)
        lab.write(job.file, FILE_MIB * MIB, job.cap, block=64 * KIB, seed=seed)
        job.borrower.settle()
        return job.cold_disk_share(seed=seed) < 0.5

    within_passes(first_read_comes_mostly_from_the_pool, "written pages to be pooled")


def test_a_write_replaces_its_own_pages_and_no_others(job, lab):
    job.start()
    job.read_until()
    start, length = 5 * MIB + 100, MIB
    lab.write(job.file, length, job.cap, offset=start, block=5000, seed=1)
    drop_cache(job.file)
    lab.read(job.file, job.cap, length=start)
    lab.read(job.file, job.cap, offset=start, length=length, seed=1)
    assert job.disk_share(offset=start + length) < 0.5


def test_nothing_is_sent_while_everything_fits(job, lab):
    job.start()
    roomy = lab.cap(4 * FILE_MIB)
    job.disk_share(cap=roomy)
    assert job.disk_share(cap=roomy, passes=2) < 0.01
    job.borrower.settle()
    assert job.borrower.count("puts.sent") == job.lender.count("lender.stored") == 0


def test_reading_back_written_files_is_no_sign_of_pressure(job, lab):
    job.start()
    roomy = lab.cap(4 * FILE_MIB)
    files = [job.disk.path / f"small{index}" for index in range(200)]
    lab.write(files, 10_000, roomy, block=10_000)
    lab.read(files, roomy, block=10_000, no_advice=True)
    job.borrower.settle()
    assert job.borrower.count("puts.sent") == 0


@pytest.mark.threads
def test_small_reads_that_share_a_round_trip_survive_their_lender(job):
    job.start()
    job.read_until()
    load = job.lab.start_load(job.file, job.cap, pattern="random", threads=16, seconds=600)
    for counter, then in ("reads.peer_hits", job.lender.kill), ("reads.backing", load.stop):
        before = job.borrower.count(counter)
        wait_until(lambda: job.borrower.count(counter) > before + 3000, counter)
        then()


@pytest.mark.parametrize("pattern", ["sequential", "streams"])
def test_the_filter_keeps_streams_out(job, pattern):
    stream = job.add_file("stream", 96)
    job.start(filter="on")
    job.disk_share(stream, **{**SCAN, "pattern": pattern})
    job.borrower.settle()
    assert job.borrower.count("puts.sent") < 96 * MIB / PAGE / 4
    assert job.borrower.count("puts.filtered") > 0


def test_scanned_pages_are_pooled_once_they_are_read_at_random(job):
    job.start(filter="on")
    assert job.disk_share(passes=2, **SCAN) > 0.7
    job.read_until()


@pytest.mark.threads
def test_without_the_filter_streams_are_pooled(job):
    job.start(filter="off")
    job.read_until(**SCAN)


def test_by_default_a_stream_that_is_read_again_is_pooled(job):
    job.start()
    job.read_until(share=0.1, **SCAN)


def test_by_default_one_scan_does_not_displace_pages_that_hit(job):
    stream = job.add_file("stream", 160)
    job.start(lend="48M")
    job.read_until()
    job.disk_share(stream, **SCAN)
    job.borrower.settle()
    assert job.cold_disk_share() < 0.5


def test_lenders_are_filled_by_their_room(job, lab):
    large = lab.node("large").lend("96M")
    job.start(lend="24M")
    job.borrower.wait_for(large)
    job.read_until()
    assert job.borrower.peer(large)["pages"] > job.borrower.peer(job.lender)["pages"] > 0
    assert job.borrower.peer(large)["hits"] and job.borrower.peer(job.lender)["hits"]


@pytest.mark.threads
def test_a_full_lender_makes_room_and_says_what_it_dropped(job):
    newer = job.add_file("newer", 18)
    job.start(lend="20M")
    job.disk_share(passes=2)
    job.read_until(file=newer, share=0.1)
    assert job.lender.count("lender.evicted") > 0
    assert job.lender.count("lender.bytes") <= 20 * MIB
    wait_until(lambda: job.borrower.pooled() <= 20 * MIB / PAGE, "the notices")


def test_deleting_a_file_frees_its_pages(job):
    job.start()
    job.read_until()
    job.file.unlink()
    wait_until(lambda: job.borrower.pooled() == 0, "the pages to go")


@pytest.mark.threads
def test_exclusive_caching_adds_local_and_lent_ram(job):
    # Each holds a third of the file. Were their pages independent, 4 reads in 9 would miss.
    job.start(lend=f"{LOCAL_MIB}M", strategy="exclusive")
    job.read_until(pattern="random", threads=1, share=0.41)


def test_each_job_has_its_own_pressure(job, lab):
    small, roomy = job.add_file("small", 8), lab.cap(64)
    job.start()
    job.disk_share(small, roomy)
    job.read_until()
    assert job.disk_share(small, roomy) < 0.01
    job.borrower.settle()
    assert job.cold_disk_share(small, cap=roomy) >= 0.99, "the job that fits had pages sent"


@pytest.mark.threads
def test_a_capped_job_uses_what_its_own_node_lends(job):
    job.mount(lend="128M")
    job.read_until()
    assert job.borrower.pooled() == 0
    assert job.borrower.count("lender.bytes") >= (FILE_MIB - LOCAL_MIB) * MIB


def test_pages_move_off_a_shrinking_lender(job, lab):
    spare, host = lab.node("spare"), lab.cap(1024)
    job.lender.lend("128M", cap=host, lend_memory="pinned")
    job.mount()
    job.read_until()
    spare.lend("128M")
    job.borrower.wait_for(spare)
    job.borrower.settle()

    # A gentle squeeze: a lender that is really short gives its memory back with no notice.
    for mib in itertools.count(host.usage() * 6 // 5 // MIB, -1):
        host.resize(mib)
        wait_until(lambda: job.lender.count("lender.memory_bytes") == mib * MIB, "the new limit")
        lender = job.lender.stats()["lender"]
        if lender["budget_bytes"] < lender["bytes"] or lender["given_back_bytes"]:
            break
    wait_until(lambda: job.borrower.count("puts.moved") and job.borrower.peer(spare)["pages"],
               "pages to move")
    job.cold_disk_share()
    assert job.borrower.peer(spare)["hits"] > 0
