"""Which opens read past the page cache, and that they read the right bytes."""

import mmap
import os
import time

import pytest

from harness import KIB, MIB, resident_pages, wait_until
from scenarios.ways import await_release, counting_opens, needs_direct, read_through

pytestmark = [pytest.mark.root, needs_direct]

RAM_MIB = 16


class Job:
    """Has files of twice its RAM, and a pool that is used whatever its speed."""

    def __init__(self, lab, file_bytes=2 * MIB, **options):
        self.lab, self.cap, self.store = lab, lab.cap(RAM_MIB), lab.folder("store")
        names = [f"shard{i}" for i in range(2 * RAM_MIB * MIB // file_bytes)]
        lab.write([self.store / name for name in names], file_bytes, block=MIB)
        self.node, lender = lab.nodes("borrower", "lender")
        lender.lend("128M")
        root = self.node.mount(self.store, lab.path / "mount", fallback="off", filter="off",
                               **options)
        self.node.wait_for(lender)
        self.files = [root / name for name in names]
        time.sleep(0.05)  # what is read within a clock tick of a change is rightly not kept

    def epoch(self, files=None, cap=None, block=MIB, **options):
        with counting_opens(self.node) as opens:
            self.lab.read(files or self.files, cap or self.cap, whole=True, block=block, **options)
        await_release(self.node, *self.files)
        return opens

    def run(self, function):
        """In the job's cap, as another program than `epoch` runs."""
        with counting_opens(self.node) as opens:
            self.cap.call(function)
        await_release(self.node, *self.files)
        return opens


@pytest.mark.parametrize("file_bytes, options", [
    (2 * MIB, {}), (2 * MIB, {"fork": True, "threads": 4, "block": 115 * KIB}), (100 * KIB, {}),
], ids=["one process", "one for each file", "small files"])
def test_a_job_short_of_ram_reads_the_pool_past_the_page_cache(lab, file_bytes, options):
    job = Job(lab, file_bytes)
    job.epoch(**options)
    job.epoch(**options)
    job.node.settle(0.05)
    hits = job.node.count("reads.peer_hits")
    assert job.epoch(**options)["direct"] >= len(job.files) / 2
    assert job.node.count("reads.peer_hits") - hits >= RAM_MIB * MIB // 4096 / 2


def test_small_reads_keep_the_page_cache_and_correct_a_wrong_guess(lab):
    job = Job(lab)
    assert not job.epoch(block=8 * KIB)["direct"]
    job.epoch()
    assert job.epoch()["direct"]
    assert 1 <= job.epoch(block=8 * KIB)["direct"] <= 2
    assert not job.epoch(block=8 * KIB)["direct"]


def test_data_that_fits_keeps_the_page_cache(lab):
    job, roomy = Job(lab), lab.cap(256)
    for _ in range(2):
        assert not job.epoch(cap=roomy)["direct"]


def test_a_new_job_starts_from_the_last_and_a_hot_file_is_cached_all_the_same(lab):
    job, cap = Job(lab), lab.cap(RAM_MIB)
    job.epoch()
    new = [lab.make_file(job.store / f"new{i}", 2 * MIB) for i in range(2)]
    hot, other = job.files = [job.files[0].with_name(file.name) for file in new]
    time.sleep(0.05)
    assert job.epoch([hot], cap) == {"direct": 1}
    assert job.epoch([hot], cap) == {"cached": 1}
    assert job.epoch([other, hot], cap) == {"direct": 1, "cached": 1}
    assert resident_pages(hot) and not resident_pages(other)


def test_with_basic_features_every_open_is_cached(lab):
    job = Job(lab, kernel_features="basic")
    job.epoch()
    assert job.epoch() == {"cached": len(job.files)}


def test_a_header_before_large_reads_is_a_stream_and_a_mapping_is_not(lab):
    job = Job(lab)

    def load():
        for path in job.files:
            with open(path, "rb") as file:
                assert file.read(16) + file.read() == (job.store / path.name).read_bytes()

    def map_all():
        for path in job.files:
            with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view:
                assert view[::4096] == (job.store / path.name).read_bytes()[::4096]

    job.cap.resize(RAM_MIB + 8)
    job.run(load)
    assert job.run(load)["direct"] >= 4
    assert 1 <= job.run(map_all)["direct"] <= 2
    assert not job.run(map_all)["direct"]


def test_a_direct_handle_sees_other_writers_and_a_new_open_sees_outside_changes(lab):
    job = Job(lab)
    path, behind = job.files[0].with_name("changing"), job.store / "changing"
    lab.make_file(behind, 2 * MIB)
    job.run(lambda: [len(read_through(file)) for file in job.files])

    def change():
        reader = os.open(path, os.O_RDONLY)
        os.pread(reader, 64 * KIB, 0)
        writer = os.open(path, os.O_RDWR)
        os.pwrite(writer, b"written", 5)
        assert os.pread(reader, 7, 5) == b"written"
        with mmap.mmap(writer, 0) as view, mmap.mmap(reader, 0, prot=mmap.PROT_READ) as seen:
            view[8192:8198] = b"mapped"
            assert os.pread(reader, 6, 8192) == seen[8192:8198] == b"mapped"
        os.pwrite(writer, b"grown", 2 * MIB)
        assert os.pread(reader, 64 * KIB, 2 * MIB) == b"grown"
        os.ftruncate(writer, MIB)
        assert os.pread(reader, 64 * KIB, MIB - 1) == behind.read_bytes()[-1:]

    assert job.run(change) == {"direct": 1, "cached": 1}

    def reread():
        for file in job.files:
            assert read_through(file) == (job.store / file.name).read_bytes()

    job.run(reread)
    time.sleep(0.02)
    for file in job.files:
        with open(job.store / file.name, "r+b") as outside:
            outside.write(b"changed behind the mount")
            outside.truncate(2 * MIB - 1)
    assert job.run(reread)["direct"]


def test_a_direct_handle_finds_the_end_of_a_file_that_changes_behind_it(lab):
    job = Job(lab)
    path, behind = job.files[0].with_name("log"), job.store / "log"
    lab.make_file(behind, 2 * MIB + 100)
    job.run(lambda: [len(read_through(file)) for file in job.files])

    def follow():
        reader = os.open(path, os.O_RDONLY)

        def reads_as_the_store():
            pieces = [os.pread(reader, MIB, offset) for offset in range(0, 4 * MIB, MIB)]
            return b"".join(pieces) == behind.read_bytes()

        assert reads_as_the_store()
        with open(behind, "ab") as outside:
            outside.write(b"grown" * 1000)
        wait_until(reads_as_the_store, "the growth to be seen")
        os.truncate(behind, MIB + 5)
        wait_until(reads_as_the_store, "the truncation to be seen")

    assert job.run(follow) == {"direct": 1}
