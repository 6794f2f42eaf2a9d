"""Shared volumes on real daemons: who reads the store, and that no one reads a wrong byte.

A loaded machine makes lendfs give up on a peer, as it should. So what must be saved is allowed a
few passes, while what must be right is checked every time.
"""

import errno
import itertools
import os
import shutil
import time
from pathlib import Path

import pytest

from harness import KIB, MIB, PAGE, content, drop_cache, resident_pages, wait_until, within_passes
from harness.volume import Volume
from scenarios.stores import ALICE, BOB, as_user, fails, forget, make_store, opened

pytestmark = pytest.mark.root

TICK = 0.06  # in which a stamp settles
serial = itertools.count()


@pytest.fixture(scope="module")
def disk(module_lab):
    return module_lab.slow_disk(512)


@pytest.fixture(scope="module")
def volume(module_lab, disk):
    return Volume(module_lab, disk.path, nodes=3, lenders=2).start()


def new_file(lab, volume, size):
    """Its path in the store, and through each mount."""
    file = lab.make_file(volume.source / f"file{next(serial)}", size)
    return [file, *volume.paths(file.name)]


def pool(lab, path, other, disk, **options):
    """Reads at one path until the other costs the device nothing."""
    def is_pooled():
        drop_cache(path)
        lab.read(path, block=MIB, **options)
        drop_cache(other)
        with disk.counting() as reads:
            lab.read(other, block=MIB, **options)
        return not reads.pages

    within_passes(is_pooled, f"{path} to be pooled")


def overwrite(path, data):
    """Keeps the inode, the size and the mtime."""
    with opened(path, os.O_WRONLY) as fd:
        os.write(fd, data)
        os.utime(fd, (1, 1))


@pytest.mark.threads
@pytest.mark.parametrize("pattern, block", [("sequential", MIB), ("shuffle", 16 * KIB)])
def test_three_cold_nodes_read_one_copy(lab, volume, disk, pattern, block):
    size = 8 * MIB
    copies = []
    while len(copies) < 8 and min(copies, default=3) > 1.2:
        file = new_file(lab, volume, size)[0]
        with disk.counting() as reads:
            volume.read_at_once(file.name, pattern=pattern, block=block)
        copies.append(reads.bytes / size)
    assert 1 <= copies[-1] <= 1.2, copies


@pytest.mark.threads
def test_a_rewrite_is_seen_at_the_next_open_in_a_tight_loop(lab, volume):
    paths = new_file(lab, volume, 3 * PAGE + 5)
    for turn in range(120):
        data = bytes([turn]) * (3 * PAGE + 5)
        overwrite(paths[turn % len(paths)], data)
        if turn % 15 == 0:
            time.sleep(TICK)  # so that the next rewrite finds this version pooled
        for path in paths[1:]:
            assert path.read_bytes() == data, (turn, path)


@pytest.mark.threads
def test_reads_that_overlap_rewrites_leave_nothing_wrong_behind(lab, volume):
    size = 3 * MIB
    paths = new_file(lab, volume, size)
    for path in paths[1:]:
        lab.spawn(["sh", "-c", 'while dd if="$0" of=/dev/null bs=64k iflag=nocache status=none;'
                   "do :; done", path])
    for turn in range(12):
        data = bytes([turn]) * size
        overwrite(paths[turn % len(paths)], data)
        time.sleep(TICK * (turn % 3))
        for path in paths[1:]:
            assert path.read_bytes().count(turn) == size, (turn, path)


def test_the_writer_reads_its_own_bytes_after_eviction(lab, volume, disk):
    file, writer, other, _ = new_file(lab, volume, MIB)
    pool(lab, other, writer, disk)
    with opened(writer) as fd:
        os.pwrite(fd, b"new", 5 * PAGE)
        drop_cache(writer)
        expected = bytearray(content(file, 0, MIB))
        expected[5 * PAGE:5 * PAGE + 3] = b"new"
        assert os.pread(fd, MIB, 0) == expected
    assert other.read_bytes() == expected

    lab.write(writer, MIB, seed=1, block=MIB)
    pool(lab, writer, other, disk, seed=1)  # a later open shares it again


def test_a_writer_keeps_a_large_file_cached_by_closing_only_once_it_has_settled(lab, volume):
    path = volume.paths(f"file{next(serial)}")[0]
    with opened(path) as fd:
        os.write(fd, bytes(32 * MIB))
        began = time.monotonic()
        os.write(fd, bytes(PAGE))
    assert time.monotonic() - began >= 0.03
    path = path.rename(path.with_suffix(".done"))
    assert resident_pages(path)
    path.unlink()


def test_a_file_that_keeps_changing_is_not_waited_for_at_every_close_or_read(lab, volume):
    file, writer, reader, _ = new_file(lab, volume, 0)
    os.truncate(file, 64 * MIB)
    writer.open("rb").close()
    closes, reads = [], []
    with opened(reader, os.O_RDONLY) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        for turn in range(20):
            began = time.monotonic()
            with writer.open("ab") as log:
                log.write(b"line")
            closes.append(time.monotonic() - began)
            with file.open("ab") as log:
                log.write(b"line")
            reader.open("rb").close()
            began = time.monotonic()
            os.pread(fd, PAGE, turn * MIB)
            reads.append(time.monotonic() - began)
    assert min(closes) < 0.03 and min(reads) < 0.03  # a wait is for 50 ms
    file.unlink()


def test_a_read_that_follows_a_rewrite_is_not_put_under_the_old_name(lab, volume, disk):
    file, first, second, _ = new_file(lab, volume, 8 * MIB)
    time.sleep(TICK)
    with opened(first, os.O_RDONLY) as one, opened(second, os.O_RDONLY) as two:
        for fd in one, two:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
            os.pread(fd, PAGE, 0)
        lab.make_file(file, 8 * MIB, seed=1)
        changes = volume.nodes[0].count("files.outside_changes")
        os.pread(one, PAGE, 4 * MIB)
        wait_until(lambda: volume.nodes[0].count("files.outside_changes") > changes)
        time.sleep(TICK)  # for a put, if there were one
        with disk.counting() as reads:
            os.pread(two, PAGE, 4 * MIB)
        assert reads.pages


def test_a_fault_reads_as_far_as_on_the_store_only_if_the_file_fits_in_ram(lab, volume, disk):
    file, path, *_ = new_file(lab, volume, 16 * MIB)

    def pages_for_one_fault(path, cap):
        with disk.counting() as reads:
            lab.read(path, cap, mmap=True, offset=8 * MIB if cap else 4 * MIB, length=1)
            disk.await_idle()  # a fault returns before the pages around it have been read
        return reads.pages

    assert pages_for_one_fault(path, lab.cap(16)) < 64
    if pages_for_one_fault(file, None) < 128:
        pytest.skip("this kernel's loop devices read little around a fault")
    assert pages_for_one_fault(path, None) >= 128


def test_a_small_file_read_in_pieces_is_loaded_whole_at_its_first_read(lab, volume):
    file, path, *_ = new_file(lab, volume, 200 * KIB)
    time.sleep(TICK)
    before = volume.nodes[0].count("reads.prefetched")
    with opened(path, os.O_RDONLY) as fd:
        assert os.read(fd, PAGE) == content(file, 0, PAGE)
        assert volume.nodes[0].count("reads.prefetched") - before == 50
        assert os.read(fd, MIB) == content(file, PAGE, 196 * KIB)


def test_links_and_renamed_files_are_shared_and_right(lab, volume, disk):
    file, first, second, _ = new_file(lab, volume, 64 * KIB)
    for name in "links", "moved":
        (volume.source / name).mkdir()
    os.link(file, volume.source / "links" / file.name)
    pool(lab, first, second.parent / "links" / file.name, disk)

    (second.parent / "links" / file.name).unlink()
    first.rename(first.parent / "moved" / file.name)
    lab.make_file(file, 64 * KIB, seed=1)
    pool(lab, first, second, disk, seed=1)
    pool(lab, *volume.paths(f"moved/{file.name}")[:2], disk)


@pytest.mark.parametrize("outside_changes", ["check", "never"])
def test_a_restarted_node_finds_the_volume_warm_but_only_for_those_with_rights(
        lab, volume, disk, outside_changes):
    file, first, _, restarted = new_file(lab, volume, 200 * KIB + 1)
    os.chown(file, ALICE, ALICE)
    file.chmod(0o600)
    pool(lab, first, restarted, disk)

    def is_warm():
        volume.restart(volume.nodes[2], outside_changes=outside_changes)
        with disk.counting() as reads:
            with fails(errno.EACCES):
                as_user(BOB, restarted.read_bytes)
            assert as_user(ALICE, restarted.read_bytes) == content(file, 0, 200 * KIB + 1)
            with fails(errno.EACCES):
                as_user(BOB, restarted.read_bytes)
        return not reads.pages

    within_passes(is_warm, "a restarted node to read from the pool alone")
    volume.restart(volume.nodes[2])


def test_directories_that_share_a_name_by_mistake_share_no_page(lab):
    one, twin = (make_store(lab, "ext4", 16, name) for name in ("one", "twin"))
    sources = [one, twin, lab.path / "copy"]
    for source in one, twin:
        (source / "f").write_bytes(bytes(8 * PAGE))
    assert (one / "f").stat().st_ino == (twin / "f").stat().st_ino
    lab.run(["cp", "-a", one, sources[2]])
    for i, source in enumerate(sources):
        overwrite(source / "f", bytes([i + 1]) * 8 * PAGE)

    # These stores are as fast as a peer, and the pool has to be used.
    volume = Volume(lab, one, nodes=3, lenders=1, fallback="off").start(sources)
    for i, path in enumerate(volume.paths("f")):
        def is_pooled():
            drop_cache(path)
            assert path.read_bytes() == bytes([i + 1]) * 8 * PAGE
            return volume.nodes[i].count("reads.peer_hits")

        wait_until(is_pooled, "each directory to be served from the pool")


def test_versions_that_share_a_whole_second_are_told_apart(lab):
    store = make_store(lab, "ext4", 16, features=["-I", 128])
    (store / "f").write_bytes(bytes(PAGE))
    assert (store / "f").stat().st_ctime_ns % 10**9 == 0
    volume = Volume(lab, store, nodes=2, lenders=1).start()
    writers = [store / "f", *volume.paths("f")]
    for turn in range(9):
        overwrite(writers[turn % 3], bytes([turn]) * PAGE)
        time.sleep(TICK)
        for path in volume.paths("f"):
            assert path.read_bytes() == bytes([turn]) * PAGE
            if turn % 4 == 3:
                forget(lab, path.parent)


def test_a_change_of_attributes_hides_no_write_in_the_same_second(lab):
    store = make_store(lab, "ext4", 16, features=["-I", 128])
    changes = {"touch": os.utime, "chmod": lambda path: path.chmod(0o600),
               "link": lambda path: os.link(path, path.with_suffix(".link"))}
    for name in changes:
        (store / name).write_bytes(b"old")
    volume = Volume(lab, store, nodes=2, lenders=1).start()
    for name in changes:
        volume.paths(name)[0].read_bytes()
    time.sleep(2 + TICK)
    for name, change in changes.items():
        ours, theirs = volume.paths(name)
        assert ours.read_bytes() == b"old"
        change(ours)
        mtime = (store / name).stat().st_mtime_ns
        with opened(theirs, os.O_WRONLY) as fd:
            os.write(fd, b"new")
            os.utime(fd, ns=(mtime, mtime))
        assert ours.read_bytes() == b"new", name


@pytest.mark.needs("mksquashfs")
def test_images_that_differ_only_in_their_bytes_share_no_page(lab):
    if "squashfs" not in Path("/proc/filesystems").read_text():
        pytest.skip("this kernel has not loaded squashfs")
    tree, store, image = lab.folder("tree"), lab.folder("store"), lab.path / "image"
    volume = Volume(lab, lab.folder("empty"), nodes=1, lenders=1).start()
    node = volume.nodes[0]
    node.stop()
    for version in b"1", b"2":  # at one loop device, as on two nodes that are set up alike
        (tree / "f").write_bytes(version * 8 * PAGE)
        lab.run(["mksquashfs", tree, image, "-quiet", "-noappend", "-all-time", 1])
        lab.run(["mount", "-o", "loop,ro", image, store])
        volume.mount(node, store)
        node.wait_for(*volume.lenders)
        with opened(volume.paths("f")[0], os.O_RDONLY) as fd:
            time.sleep(2 + TICK if version == b"1" else 0)
            assert os.read(fd, MIB) == version * 8 * PAGE
        node.settle()
        node.stop()
        lab.run(["umount", store])


def test_with_no_outside_changes_a_pooled_file_is_not_opened_in_the_store(lab):
    store = lab.slow_disk(32).path
    file = lab.make_file(store / "f", 100 * KIB)
    volume = Volume(lab, store, nodes=2, lenders=1, outside_changes="never").start()
    first, second = volume.paths("f")

    def holds_it(node):
        folder = f"/proc/{node.pid}/fd"
        return any(os.path.realpath(f"{folder}/{fd}") == str(file) for fd in os.listdir(folder))

    def reads_without_the_store():
        drop_cache(first, second)
        lab.read(first)
        with opened(second, os.O_RDONLY) as fd:
            assert os.read(fd, MIB) == content(file, 0, 100 * KIB)
            return not holds_it(volume.nodes[1])

    within_passes(reads_without_the_store, "a read that opens nothing")
    shutil.copyfile(lab.make_file(lab.folder("new") / "f", 70 * KIB, seed=1), second)
    drop_cache(second)
    lab.read(second, seed=1)


@pytest.mark.parametrize("change", ["unlink", "replace", "move", "chmod"])
def test_a_file_whose_opening_was_put_off_stays_readable(lab, change):
    store = lab.folder("store")
    (store / "d").mkdir()
    (store / "d" / "f").write_bytes(b"held")
    (store / "new").write_bytes(b"next")
    path = lab.node("a").mount(store, lab.path / "a", volume="data", outside_changes="never")
    file = path / "d" / "f"
    with opened(file, os.O_RDONLY) as fd:
        {"unlink": lambda: shutil.rmtree(file.parent),
         "replace": lambda: (path / "new").rename(file),
         "move": lambda: file.parent.rename(path / "e"),
         "chmod": lambda: file.chmod(0)}[change]()
        assert os.read(fd, PAGE) == b"held"
