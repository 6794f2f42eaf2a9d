"""Reads that pass the page cache by, and still use the pool."""

import mmap
import os
import random
import time

import pytest

from harness import KIB, MIB, PAGE, within_passes
from harness.volume import Volume
from scenarios.stores import opened

pytestmark = pytest.mark.root

SIZE = 6 * MIB + 1234


@pytest.fixture(scope="module")
def volume(module_lab):
    disk = module_lab.slow_disk(96)
    return Volume(module_lab, disk.path, nodes=1, lenders=1, outside_changes="never",
                  fallback="off").start()


def new_file(volume, name):
    data = random.Random(name).randbytes(SIZE)
    (volume.source / name).write_bytes(data)
    os.sync()
    time.sleep(0.06)  # in which its stamp settles
    return volume.paths(name)[0], data


def read_into(fd, size, offset, misalignment):
    buffer = memoryview(mmap.mmap(-1, size + PAGE))[misalignment:misalignment + size]
    return bytes(buffer[:os.preadv(fd, [buffer], offset)])


def test_direct_reads_of_any_shape_come_from_the_pool(volume):
    (path, data), node = new_file(volume, "shapes"), volume.nodes[0]
    chosen = random.Random(1)
    shapes = [(MIB, 1, 0), (MIB, PAGE - 1, 16), (3 * MIB, 777, 5), (MIB, SIZE - 10, 0),
              (1, SIZE - 1, 0), (MIB, SIZE, 0), (PAGE, 2 * SIZE, 0), (2 * SIZE, 0, 16)]
    shapes += [(chosen.randrange(1, 300 * KIB), chosen.randrange(SIZE), chosen.randrange(PAGE))
               for _ in range(50)]

    def spares_the_store():
        before = node.count("reads.backing")
        with opened(path, os.O_RDONLY | os.O_DIRECT) as fd:
            for size, offset, misalignment in shapes:
                assert read_into(fd, size, offset, misalignment) == data[offset:offset + size]
        return node.count("reads.backing") == before

    within_passes(spares_the_store, "all reads to come from the pool")
    assert node.count("reads.direct") == 0


@pytest.mark.parametrize("size, misalignment", [(MIB, 16), (115_000, 0), (1000, 0)])
def test_a_stream_that_is_not_aligned_fetches_each_page_once(volume, size, misalignment):
    (path, data), node = new_file(volume, f"stream{size}"), volume.nodes[0]

    def fetches_once():
        before = node.count("volume.hits"), node.count("reads.peer_hits")
        with opened(path, os.O_RDONLY | os.O_DIRECT) as fd:
            for offset in range(0, SIZE, size):
                assert read_into(fd, size, offset, misalignment) == data[offset:offset + size]
        fetched = node.count("volume.hits") - before[0]
        served = node.count("reads.peer_hits") - before[1]
        return served == SIZE // PAGE + 1 and fetched <= served + (size < MIB)

    within_passes(fetches_once, "each page to be fetched once")


def test_a_direct_read_sees_writes_to_what_was_read_ahead(volume):
    path, data = new_file(volume, "written")
    with opened(path, os.O_RDONLY | os.O_DIRECT) as fd:
        for offset in range(0, 3 * MIB, MIB):
            read_into(fd, MIB, offset, 0)
        with opened(path, os.O_WRONLY) as writer:
            os.pwrite(writer, b"new", 3 * MIB + 1)
            os.pwrite(writer, b"more", SIZE)
        expected = data[:3 * MIB + 1] + b"new" + data[3 * MIB + 4:] + b"more"
        assert read_into(fd, SIZE, 3 * MIB, 0) == expected[3 * MIB:]
