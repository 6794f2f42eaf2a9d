"""The instruments themselves: a check that cannot fail would hide every other fault."""

import os
import shutil
import socket
import subprocess
import sys
import time

import pytest

from harness import MIB, PAGE, ROOT, Lab, content, is_mounted, program, resident_pages, system
from harness import wait_until
from harness.lockstat import Lockstat


@pytest.mark.parametrize("options", [
    {"pattern": "sequential", "block": 5000}, {"pattern": "streams"},
    {"pattern": "shuffle", "threads": 3}, {"pattern": "shuffle", "mmap": True},
    {"whole": True, "block": 115000}, {"whole": True, "fork": True, "block": MIB}], ids=str)
def test_reader_finds_one_wrong_byte(lab, options):
    file = lab.make_file(lab.path / "file", MIB + 13)
    assert file.read_bytes() == content(file, 0, MIB + 13)
    assert lab.read(file, **options).bytes == MIB + 13
    with file.open("r+b") as damaged:
        damaged.seek(777777)
        damaged.write(bytes([content(file, 777777, 1)[0] ^ 1]))
    with pytest.raises(AssertionError, match="WRONG BYTES"):
        lab.read(file, **options)


def test_a_file_read_whole_must_end_where_it_should(lab):
    file = lab.make_file(lab.path / "file", MIB)
    for length in MIB - 1, MIB + 1:
        with pytest.raises(AssertionError, match=f"{MIB} bytes of {length}"):
            lab.read(file, whole=True, length=length)


@pytest.mark.root
def test_slow_store_counts_what_it_serves(lab):
    file = lab.make_file(lab.folder("served") / "file", MIB)
    store = lab.slow_store(file.parent, "client", 100)
    with store.counting() as reads:
        lab.read(store.path / "file", whole=True, passes=2)
    assert reads.bytes == MIB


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


@pytest.mark.both_kernels
def test_each_guest_runs_its_own_kernel(guest_kernel):
    assert os.uname().release.startswith(f"{guest_kernel}.")


@pytest.mark.guest(kernel="6.12")
def test_the_newer_kernel_has_passthrough(lab):
    file, at = lab.make_file(lab.path / "0", MIB), lab.folder("ceiling")
    lab.spawn([program("lab/ceiling"), at, "passthrough", file, MIB])
    wait_until(lambda: is_mounted(at), "the ceiling to mount")
    lab.read(at / "0", whole=True)  # a read that reached the ceiling would give zeros


HOLDER = """
import ctypes, time
libc, mutex, condition = ctypes.CDLL(None), (ctypes.c_long * 8)(), (ctypes.c_long * 8)()

def work(seconds):
    until = time.thread_time() + seconds
    while time.thread_time() < until:
        pass

input("ready\\n")
libc.pthread_mutex_lock(mutex)
work(0.05)
time.sleep(0.1)
libc.pthread_cond_timedwait(condition, mutex, (ctypes.c_long * 2)())
work(0.05)
libc.pthread_mutex_unlock(mutex)
work(0.1)
input("done\\n")
"""


def test_lockstat_counts_only_what_a_running_thread_holds(lab):
    stats = Lockstat(lab.path)
    holder = lab.spawn([*stats.prefix, sys.executable, "-uc", HOLDER], stdin=subprocess.PIPE,
                       stdout=subprocess.PIPE)
    holder.stdout.readline()
    with stats.watch(holder.pid) as locks:
        print(file=holder.stdin, flush=True)
        holder.stdout.readline()
    assert locks[0].holds == 2 and 0.09 < locks[0].seconds < 0.19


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


SUITE = """
import os, signal, pytest
from harness import Unavailable

@pytest.mark.timeout(1)
def test_hangs_in_a_mount(lab):
    file = lab.floor(lab.path / "floor")
    descriptor = os.open(file, os.O_RDONLY)
    lab._processes[-1].send_signal(signal.SIGSTOP)
    os.read(descriptor, 1)

def test_has_a_sanitizer_report(lab):
    lab.node("a").log_path.write_text("==1==ERROR: " + "AddressSanitizer: heap-use-after-free")

def test_lacks_something():
    raise Unavailable("no such luck")

def test_passes():
    pass
"""


@pytest.mark.parametrize("ci, last_line", [("false", "1 passed, 2 failed, 1 skipped"),
                                           ("true", "1 passed, 3 failed, 0 skipped")],
                         ids=["by hand", "in CI"])
def test_hangs_reports_and_skips_are_counted(lab, ci, last_line):
    system.require_fuse()
    (lab.path / "test_inner.py").write_text(SUITE)
    shutil.copy(ROOT / "tests/conftest.py", lab.path)
    temporary = lab.folder("tmp")
    done = lab.run([sys.executable, "-m", "pytest", "-c", ROOT / "pytest.ini", "test_inner.py"],
                   cwd=lab.path, check=False,
                   env={**os.environ, "CI": ci, "TMPDIR": str(temporary),
                        "PYTHONPATH": str(ROOT / "tests")})
    assert done.stdout.splitlines()[-1] == last_line, done.stdout
    assert "timed out after 1 s" in done.stdout and "no such luck" in done.stdout
    assert not list(temporary.iterdir())
