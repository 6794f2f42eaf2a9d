"""What is read ahead of a program, by the device's own counts."""

import mmap
import os
import time

import pytest

from harness import MIB, PAGE, wait_until
from harness.system import sanitized
from scenarios.stores import opened

pytestmark = pytest.mark.root

FILE_MIB = 96
FILE_PAGES = FILE_MIB * MIB // PAGE


@pytest.fixture(scope="module")
def disk(module_lab):
    disk = module_lab.slow_disk(160)
    module_lab.make_file(disk.path / "file", FILE_MIB * MIB)
    time.sleep(0.1)  # what is read within a clock tick of a change is rightly not kept
    return disk


@pytest.fixture
def node(lab, disk):
    node = lab.node("a")
    node.mount(disk.path, lab.path / "mount", outside_changes="never")
    return node


def test_a_mapping_read_in_shuffled_runs_is_fetched_ahead_and_once(lab, disk, node):
    with disk.counting() as reads:
        lab.read(lab.path / "mount/file", mmap=True, pattern="shuffle", block=4 * MIB)
    assert node.count("reads.prefetched") > FILE_PAGES / 2
    assert reads.pages < 1.25 * FILE_PAGES


def test_random_faults_read_no_more_than_the_kernel_asks_for(lab, disk, node):
    with opened(lab.path / "mount/file", os.O_RDONLY) as fd:
        with mmap.mmap(fd, 0, prot=mmap.PROT_READ) as mapping:
            for mib in 80, 8, 56, 32, 68, 20, 44:
                assert len(mapping[mib * MIB:mib * MIB + 1]) == 1
            disk.await_idle()
    assert node.count("reads.backing") > 0 and node.count("reads.prefetched") == 0


def test_a_stream_that_stops_gives_its_memory_back(lab, disk, node):
    if sanitized():
        pytest.skip("a sanitizer keeps memory of its own")
    idle = node.status()["RssAnon"]
    with opened(lab.path / "mount/file", os.O_RDONLY | os.O_DIRECT) as fd:
        for _ in range(FILE_MIB // 2):
            os.read(fd, MIB)
        wait_until(lambda: node.count("reads.prefetched") > FILE_PAGES / 2, "readahead")
        wait_until(lambda: node.status()["RssAnon"] < idle + 2 * MIB, "the windows to go")


def test_many_streams_fit_a_small_cap(lab, disk):
    cap = lab.cap(64)
    lab.node("a").mount(disk.path, lab.path / "mount", cap)
    disk.speed(8000)
    try:
        lab.read(lab.path / "mount/file", threads=48, block=MIB)
    finally:
        disk.speed(0)
