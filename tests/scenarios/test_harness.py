"""The instruments themselves: a check that cannot fail would hide every other fault."""

import os
import socket
import time

import pytest

from harness import MIB, PAGE, ROOT, Lab, content, program, resident_pages, system


@pytest.mark.parametrize("options", [
    {"pattern": "sequential", "block": 5000}, {"pattern": "streams"},
    {"pattern": "shuffle", "threads": 3}, {"pattern": "shuffle", "mmap": True}], ids=str)
def test_reader_finds_one_wrong_byte(lab, options):
    file = lab.make_file(lab.path / "file", MIB + 13)
    assert file.read_bytes() == content(file, 0, MIB + 13)
    assert lab.read(file, **options).bytes == MIB + 13
    with file.open("r+b") as damaged:
        damaged.seek(777777)
        damaged.write(bytes([content(file, 777777, 1)[0] ^ 1]))
    with pytest.raises(AssertionError, match="WRONG BYTES"):
        lab.read(file, **options)


def test_each_shuffled_pass_reads_every_block_once_in_a_new_order(lab):
    blocks = [int(line) for line in lab.run([
        program("programs/load"), "trace", "--pattern=shuffle", "--passes=2",
        f"--length={1000 * PAGE}", "file"]).stdout.split()]
    assert sorted(blocks[:1000]) == sorted(blocks[1000:]) == list(range(1000))
    assert blocks[:1000] != blocks[1000:]


def test_cap_limits_the_page_cache_and_the_disk_counts_the_misses(lab):
    disk, cap = lab.disk(64), lab.cap(8)
    file = lab.make_file(disk.path / "file", 24 * MIB)
    with disk.counting() as reads:
        lab.read(file, cap, block=MIB, passes=2)
    assert reads.bytes >= (24 + 16) * MIB
    assert resident_pages(file) * PAGE <= 8 * MIB
    assert cap.call(lambda: cap.path.name in open("/proc/self/cgroup").read())
    assert cap.oom_kills() == 0


@pytest.mark.guest
def test_caps_work_under_cgroup_v2(lab):
    file = lab.make_file(lab.path / "file", 16 * MIB)
    cap = lab.cap(8)
    assert cap.v2
    lab.read(file, cap, block=MIB)
    assert 0 < resident_pages(file) * PAGE <= 8 * MIB
    limit = lab.run([ROOT / "tests/lab/capped", "a", 8, "cat",
                     cap.path.parent / "capped-a/memory.max"])
    assert int(limit.stdout) == 8 * MIB
    assert not (cap.path.parent / "capped-a").exists()


def test_relay_delays_and_corrupts(lab):
    with socket.create_server(("127.0.0.1", 0)) as server:
        relay = lab.relay(server.getsockname()[1])
        with socket.create_connection(("127.0.0.1", relay.port)) as near, server.accept()[0] as far:
            relay.delay(50)
            relay.corrupt(4)
            start = time.monotonic()
            far.sendall(bytes(8))
            assert near.recv(8, socket.MSG_WAITALL) == b"\0\0\0\x10" * 2
            assert time.monotonic() - start >= 0.045


def test_interrupted_lab_leaves_nothing_behind():
    with pytest.raises(KeyboardInterrupt), Lab() as lab:
        disk, cap = lab.disk(32), lab.cap(16)
        reader = lab.start_load(lab.floor(lab.path / "floor"), cap, zeros=True, seconds=600)
        disk.speed(1000)
        raise KeyboardInterrupt
    assert reader.process.returncode is not None
    assert not os.path.exists(lab.path) and not cap.path.exists()
    assert not [point for point, _ in system.mounts() if point.is_relative_to(lab.path)]
