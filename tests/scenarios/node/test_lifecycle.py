"""How a daemon starts and ends, and what is left when it is killed."""

import contextlib
import errno
import itertools
import json
import mmap
import os
import random
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest

from scenarios.commands import (NOBODY, Process, as_user, assert_refused, environment, run, stats,
                                watchdog_of)
from harness import MIB, PAGE, is_mounted, program, wait_until
from harness.system import force_unmount, read_fields, require_fuse

KILL_ROUNDS = int(os.environ.get("LENDFS_KILL_ROUNDS", 3))


@pytest.fixture
def data(lab):
    require_fuse()
    folder = lab.folder("data")
    (folder / "file").write_text("beneath")
    return folder


@pytest.mark.threads
@pytest.mark.parametrize("ending", ["umount", "fusermount3 -u", signal.SIGTERM, signal.SIGINT])
def test_each_ending_is_clean(lab, data, ending):
    if ending == "umount" and os.geteuid():
        pytest.skip("umount needs root")
    a, b = lab.nodes("a", "b")
    b.lend("16M")
    a.mount(data, lend="16M")
    a.wait_for(b)
    assert (data / "file").read_text() == "beneath"
    with watchdog_of(a.pid) as watchdog, Process(a.count("lender.pid")) as lender:
        if isinstance(ending, str):
            lab.run([*ending.split(), data])
        else:
            os.kill(a.pid, ending)
        assert a.wait() == 0
        assert watchdog.ended(0) and lender.ended(0)
    assert not is_mounted(data) and not a.control.exists()


def test_sigterm_ends_it_with_files_open_and_other_signals_do_not(lab, data):
    node = lab.node("a")
    node.mount(data)
    os.kill(node.pid, signal.SIGPIPE)
    os.kill(node.pid, signal.SIGHUP)
    wait_until(lambda: "SIGHUP" in node.log())
    assert node.stats()["pid"] == node.pid
    descriptor = os.open(data / "file", os.O_PATH)
    node.stop()
    os.close(descriptor)
    assert not is_mounted(data)


@pytest.mark.root
def test_in_the_background_it_keeps_nothing_of_its_callers(lab, data):
    read_end, write_end = os.pipe()
    # run() returns only once standard output and error have been closed by all.
    done = run(lab, "lendfs", "-c", "/dev/null", "./", pass_fds=[write_end], cwd=data)
    os.close(write_end)
    assert done.returncode == 0 and is_mounted(data), done.stderr
    report = stats(lab)
    with Process(report["pid"]) as daemon, watchdog_of(daemon.pid) as watchdog:
        assert (report["mount"], report["listen"], report["peers"]) == (str(data), None, [])
        assert (data / "file").read_text() == "beneath"
        os.set_blocking(read_end, False)
        assert os.read(read_end, 1) == b""
        os.close(read_end)
        for process in daemon, watchdog:
            assert os.readlink(f"/proc/{process.pid}/cwd") == "/"
            assert os.getsid(process.pid) == process.pid
        lab.run(["umount", data])
        assert daemon.ended() and watchdog.ended()
    assert not list((lab.path / "run").iterdir())


def test_an_fstab_line_mounts_with_its_config_and_secret_inside_the_directory(lab, data):
    node = lab.node("a")
    node.config, node.secret = data / "lendfs.conf", lab.secret.rename(data / "secret")
    options = f"ro,nofail,_netdev,x-systemd.automount,config={node.write_config()}"
    done = run(lab, "lendfs", data, data, "-n", "-o", options)
    assert done.returncode == 0, done.stderr
    with Process(node.stats()["pid"]):
        with pytest.raises(OSError) as refusal:
            (data / "new").touch()
        assert refusal.value.errno == errno.EROFS


def test_a_second_mount_borrows_without_lending(lab, data):
    a, b = lab.nodes("a", "b")
    b.lend("16M")
    a.mount(data, lend="16M")
    other = lab.folder("other")
    done = run(lab, "lendfs", "-c", a.config, "-o", "lend=16M", other)
    assert done.returncode == 0 and "borrows without lending" in done.stderr
    with Process(stats(lab, other)["pid"]):
        wait_until(lambda: stats(lab, other)["peers"][0]["state"] == "up")
        assert stats(lab, other)["lender"]["limit_bytes"] == 0
        assert a.stats()["pid"] == a.pid
    assert a.stats()["lender"]["limit_bytes"] == 16 * MIB
    assert_refused(run(lab, "lendfs", "-c", a.config, data), 1, "already mounted")


@pytest.mark.root
def test_a_start_waits_for_a_daemon_that_is_still_ending(lab, data):
    node = lab.node("a")
    node.mount(data)
    node.freeze()
    force_unmount(data)
    successor = lab.spawn([program("lendfs"), "-f", "-c", node.config, data],
                          env=environment(lab), stderr=subprocess.PIPE)
    status = Path(f"/proc/{successor.pid}/status")
    wait_until(lambda: read_fields(status)["voluntary_ctxt_switches"] > 10, "the first retries")
    with Process(successor.pid):
        os.kill(successor.pid, signal.SIGSTOP)  # so that a slow machine cannot use up its patience
        node.thaw()
        assert node.wait() == 0
        os.kill(successor.pid, signal.SIGCONT)
        assert "listens on" in successor.stderr.readline()
        assert node.stats()["pid"] == successor.pid


def test_it_raises_its_limits_and_dumps_no_core(lab):
    node = lab.node("a").lend("0", prefix=["prlimit", "--nofile=100:900"])
    limits = {line[:25].strip(): line[25:].split()[:2]
              for line in Path(f"/proc/{node.pid}/limits").read_text().splitlines()}
    assert limits["Max open files"] == ["900", "900"]
    assert limits["Max core file size"] == ["0", "0"]


def test_it_takes_no_huge_pages(lab):
    assert lab.node("a").lend("0").status()["THP_enabled"] == 0


def test_the_watchdog_outlives_a_kill_by_group_and_does_not_share_the_name(lab, data):
    node = lab.node("a")
    node.mount(data)
    with watchdog_of(node.pid) as watchdog:
        for name in "comm", "cmdline":
            assert "lendfs" not in Path(f"/proc/{watchdog.pid}/{name}").read_text()
        watchdog.send(signal.SIGTERM)
        os.killpg(node.pid, signal.SIGKILL)
        assert node.wait() == -signal.SIGKILL
        assert watchdog.ended()
    assert not is_mounted(data)


@pytest.mark.parametrize("kernel", ["host", pytest.param("guest", marks=pytest.mark.guest)])
def test_a_late_watchdog_leaves_a_newer_mount_alone(lab, data, kernel):
    """The guest's kernel is old enough to give the newer mount the same id."""
    node = lab.node("a")
    node.mount(data)
    with watchdog_of(node.pid) as watchdog:
        watchdog.send(signal.SIGSTOP)
        node.kill()
        force_unmount(data)
        node.mount(data)
        watchdog.send(signal.SIGCONT)
        assert watchdog.ended()
    assert is_mounted(data) and (data / "file").read_text() == "beneath"


def test_a_start_clears_a_dead_mount_whose_watchdog_died_too(lab, data):
    node = lab.node("a")
    node.mount(data)
    with watchdog_of(node.pid) as watchdog:
        watchdog.send(signal.SIGKILL)
        assert watchdog.ended()
    node.kill()
    assert is_mounted(data)
    node.mount(data)
    assert (data / "file").read_text() == "beneath"
    node.stop()
    assert not is_mounted(data)


def test_a_start_does_not_hang_on_a_mount_that_never_answers(lab, data):
    node = lab.node("a")
    node.mount(data)
    node.freeze()
    assert_refused(run(lab, "lendfs", "-c", node.config, data), 1, "does not answer", "umount -f")
    node.thaw()
    assert (data / "file").read_text() == "beneath"


class Writer(threading.Thread):
    """Appends numbered pages until the mount fails, and counts those that were acknowledged."""

    def __init__(self, path):
        super().__init__(daemon=True)
        self.path, self.acknowledged = path, 0
        self.descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        self.salt = os.urandom(8)
        self.start()

    def page(self, number):
        return (self.salt + number.to_bytes(8, "little")) * (PAGE // 16)

    def run(self):
        try:
            with open(self.descriptor, "wb", buffering=0) as file:
                for number in itertools.count():
                    if file.write(self.page(number)) != PAGE:
                        return
                    self.acknowledged = number + 1
        except OSError:
            pass

    def check(self):
        self.join()
        with self.path.open("rb") as file:
            for number in range(self.acknowledged):
                assert file.read(PAGE) == self.page(number), f"write {number} was lost"


@pytest.mark.root
@pytest.mark.timeout(180 + 10 * KILL_ROUNDS)
def test_after_kill_9_under_load_the_directory_is_back_with_every_write(lab, data):
    a, b = lab.nodes("a", "b")
    b.lend("64M")
    big, cap, slowest = lab.make_file(data / "big", 32 * MIB), lab.cap(12), 0.0
    for round_number in range(KILL_ROUNDS):
        a.mount(data, filter="off", strategy=("exclusive", "non-inclusive")[round_number % 2])
        a.wait_for(b)
        readers = lab.start_load(big, cap, pattern="random", threads=4, seconds=600)
        wait_until(lambda: a.count("reads.peer_hits"), "the pool to be in use")
        writers = [Writer(data / f"log{index}") for index in range(2)]
        wait_until(lambda: all(writer.acknowledged for writer in writers), "the first writes")
        time.sleep(random.random() / 10)

        killed = time.monotonic()
        a.kill()
        wait_until(lambda: not is_mounted(data), "the plain directory")
        slowest = max(slowest, time.monotonic() - killed)
        for writer in writers:
            writer.check()
        readers.process.kill()
        readers.process.communicate()
    lab.read(big)
    print(f"the directory was back within {slowest:.3f} s, in {KILL_ROUNDS} rounds")
    # A loaded machine can delay any one round, so only a run that asks for rounds is timed.
    assert slowest < 2 or "LENDFS_KILL_ROUNDS" not in os.environ


def blocked_workers(pid):
    count = 0
    for stat in Path(f"/proc/{pid}/task").glob("*/stat"):
        with contextlib.suppress(OSError):  # a thread was just ending
            count += "(fuse) D " in stat.read_text()
    return count


@pytest.mark.root
def test_a_daemon_killed_inside_a_notification_is_freed(lab):
    """Its invalidation waits for a page that its own unanswered READ has locked."""
    node, disk = lab.node("a"), lab.disk(32)
    file = lab.make_file(disk.path / "file", MIB)
    mounted = node.mount(disk.path, at=lab.path / "mnt") / "file"
    read_a_page = ["dd", f"if={mounted}", "of=/dev/null", "count=1", "status=none"]
    lab.run([*read_a_page, "skip=1000"])
    readers = []

    # Through a mapping, since utime and write would wait for the READ, which holds the inode's
    # lock. A page stamps the file only as it is first dirtied.
    def stuck():
        readers.append(reader := lab.spawn(read_a_page))
        wait_until(lambda: blocked_workers(node.pid) or reader.poll() is not None, "the READ")
        mapping[next(clean_pages)] = 0
        readers.append(lab.spawn([*read_a_page, "count=0"]))
        wait_until(lambda: blocked_workers(node.pid) > 1 or reader.poll() is not None,
                   "the notification")
        return blocked_workers(node.pid) > 1

    with file.open("r+b") as beneath, mmap.mmap(beneath.fileno(), MIB) as mapping:
        clean_pages = iter(range(MIB - PAGE, 0, -PAGE))
        mapping.read()
        mapping[next(clean_pages)] = 0  # so that the journal needs nothing more of the disk
        disk.speed(1_000_000, 250)
        wait_until(stuck, "a notification to meet a locked page")
    os.kill(node.pid, signal.SIGKILL)
    disk.speed(0, 250)
    assert node.wait() == -signal.SIGKILL
    wait_until(lambda: not is_mounted(mounted.parent), "the mount to go")
    wait_until(lambda: all(reader.poll() is not None for reader in readers), "the readers' release")


def test_a_file_left_open_fails_after_a_crash_and_opens_again(lab, data):
    node = lab.node("a")
    node.mount(data)
    descriptor = os.open(data / "file", os.O_RDWR)
    node.kill()
    wait_until(lambda: not is_mounted(data))
    for use in (lambda: os.pread(descriptor, 7, 0), lambda: os.write(descriptor, b"lost"),
                lambda: os.close(descriptor)):
        with pytest.raises(OSError) as failure:
            use()
        assert failure.value.errno == errno.ENOTCONN
    assert (data / "file").read_text() == "beneath"


@pytest.mark.root
@pytest.mark.needs("unshare", "nsenter")
def test_after_a_crash_a_container_recovers_only_if_it_follows_the_parent(lab):
    require_fuse()
    parent, direct, above = lab.folder("parent"), lab.folder("direct"), lab.folder("above")
    lab.run(["mount", "-t", "tmpfs", "--make-shared", "none", parent])
    data = lab.folder("parent/data")
    (data / "file").write_text("beneath")
    node = lab.node("a")
    node.mount(data)
    container = lab.spawn(["unshare", "--mount", "--propagation=slave", "sh", "-c",
                           'mount --bind "$1/data" "$2" && mount --rbind "$1" "$3" && echo && cat',
                           "sh", parent, direct, above],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert container.stdout.readline() == "\n"

    def read_inside(folder):
        done = lab.run(["nsenter", "--mount", f"--target={container.pid}", "env", "LC_ALL=C",
                        "cat", folder / "file"], check=False)
        return done.stdout + done.stderr

    assert read_inside(direct) == read_inside(above / "data") == "beneath"
    node.kill()
    wait_until(lambda: not is_mounted(data))
    assert read_inside(above / "data") == "beneath"
    assert "not connected" in read_inside(direct)
    node.mount(data)
    assert read_inside(above / "data") == "beneath"
    assert "not connected" in read_inside(direct)


@pytest.mark.guest
@pytest.mark.needs("setpriv", "fusermount3")
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_an_ordinary_users_directory_comes_back(lab, ending):
    home, data = lab.folder("home"), lab.folder("home/data")
    for path in home, data:
        os.chown(path, NOBODY, NOBODY)
    done = as_user(lab, "lendfs", "-c", "/dev/null", data)
    assert done.returncode == 0 and is_mounted(data), done.stderr
    pid = json.loads(as_user(lab, "lendfsctl", "stats", "--json", data).stdout)["pid"]
    with Process(pid) as daemon, watchdog_of(pid) as watchdog:
        daemon.send(ending)
        assert daemon.ended() and watchdog.ended()
    assert not is_mounted(data)
