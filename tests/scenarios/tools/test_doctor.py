"""lendfsctl doctor, on planted faults."""

import json
import os
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from scenarios.commands import as_user, environment, run, watchdog_of
from harness import MIB, wait_until

pytestmark = pytest.mark.root


def doctor(lab, node, *arguments, runner=run, **popen):
    """The findings that are not "ok"."""
    config = ["-c", node.config] if node else []
    done = runner(lab, "lendfsctl", *config, "doctor", "--json", *arguments, **popen)
    report = json.loads(done.stdout)
    found = [finding for finding in report["findings"] if finding["status"] != "ok"]
    assert all(finding["fix"] for finding in found)
    assert done.returncode == any(finding["status"] == "fault" for finding in found)
    return found


def faults(*arguments, **options):
    return [finding for finding in doctor(*arguments, **options) if finding["status"] == "fault"]


def assert_fault(found, check, *words):
    texts = [f"{fault['message']} {fault['fix']}" for fault in found if fault["check"] == check]
    assert any(all(str(word) in text for word in words) for text in texts), found


def test_a_sound_cluster_has_no_fault(lab):
    node, lender = lab.nodes("node", "lender")
    data = lab.folder("data")
    lender.lend("16M")
    node.mount(data)
    lab.spawn(["sleep", "600"], cwd=data)
    done = run(lab, "lendfsctl", "doctor", "-c", node.config)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    for words in "/dev/fuse", f"{data} answers", "no process is beneath", "lender ", "No faults":
        assert words in done.stdout
    assert "answers in" in done.stdout and "lender runs" in done.stdout


def test_five_faults_at_once_are_each_named(lab):
    node, gone, stranger, impostor, far = lab.nodes("node", "gone", "stranger", "impostor", "far")
    disk = lab.disk(64)
    lab.make_file(disk.path / "file", MIB)
    stranger.secret = lab.path / "another"
    stranger.secret.touch(0o600)
    stranger.secret.write_text("another cluster's secret")
    stranger.lend("16M")
    far.lend("16M")
    node.relay_to(far).delay(100)
    sleeper = lab.spawn(["sleep", "600"], cwd=disk.path)

    def talk_nonsense():
        with server:
            while True:
                try:
                    with server.accept()[0] as caller:
                        caller.recv(128, socket.MSG_WAITALL)
                        caller.sendall(b"HTTP/1.0 400 Bad Request\r\n" * 8)
                except OSError as error:
                    if not isinstance(error, ConnectionError):
                        return

    server = socket.create_server(("127.0.0.1", impostor.port))
    threading.Thread(target=talk_nonsense, daemon=True).start()
    node.mount(disk.path)
    found = faults(lab, node, "-s", node.control)
    server.shutdown(socket.SHUT_RDWR)

    assert_fault(found, "peer", "gone", "nothing listens", "Start lendfs")
    assert_fault(found, "peer", "stranger", "secret differs", "same secret")
    assert_fault(found, "peer", "impostor", "does not speak lendfs")
    assert_fault(found, "peer", "far", "slower than the backing store")
    assert_fault(found, "beneath", f"process {sleeper.pid} (sleep)", disk.path)


def test_faults_in_the_config_and_the_secret_need_no_daemon(lab):
    node = lab.node("node")
    node.write_config()
    assert not faults(lab, node)

    lab.secret.chmod(0o644)
    assert_fault(faults(lab, node), "secret", "chmod 600")
    lab.secret.chmod(0o600)
    lab.secret.write_text("short")
    assert_fault(faults(lab, node), "secret", "too short")
    lab.secret.unlink()
    assert_fault(faults(lab, node), "secret", "does not exist")

    node.config.write_text("[node]\nlned = 1G\n")
    assert_fault(faults(lab, node), "config", f"{node.config}:2", "lend")
    node.config.unlink()
    assert_fault(faults(lab, node), "config", "cannot read")


def test_a_low_locked_memory_limit(lab):
    node = lab.node("node")
    node.extra_config = "lend = 64M\nlend_memory = pinned"
    node.write_config()
    os.chown(lab.secret, 65534, 65534)
    found = faults(lab, node, runner=as_user, prefix=["prlimit", "--memlock=65536"])
    assert_fault(found, "memlock", "64.0 KiB", "64.0 MiB", "LimitMEMLOCK")


def test_a_missing_fuse_device(lab):
    node = lab.node("node")
    node.write_config()
    hide = ["unshare", "--mount", "sh", "-c", 'mount --bind /dev/null /dev/fuse && exec "$@"', "-"]
    assert_fault(faults(lab, node, prefix=hide), "fuse", "modprobe fuse")


def test_rdma_that_is_required_and_absent(lab):
    if os.path.isdir("/sys/class/infiniband") and os.listdir("/sys/class/infiniband"):
        pytest.skip("this machine has an RDMA device")
    node = lab.node("node")
    node.extra_config = "transport = rdma"
    node.write_config()
    assert_fault(faults(lab, node), "rdma", "no active RDMA device")


def test_open_and_mapped_files_beneath_a_mount(lab):
    node, data = lab.node("node"), lab.folder("data")
    file = lab.make_file(data / "odd\nname", MIB)
    with file.open() as opened:
        holder = lab.spawn(["sleep", "600"], stdin=opened)
    mapper = lab.spawn([sys.executable, "-c", """if True:
        import mmap, os, sys, time
        pages = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
        os.closerange(3, 64)
        open(sys.argv[2], "w").close()
        time.sleep(600)""", file, lab.path / "mapped"])
    wait_until((lab.path / "mapped").exists, "the mapping")
    node.write_config()
    assert {finding.get("pid") for finding in doctor(lab, node, data)} >= {holder.pid, mapper.pid}

    node.mount(data)
    found = faults(lab, node)
    assert_fault(found, "beneath", holder.pid, "has open", file)
    assert_fault(found, "beneath", mapper.pid, "has mapped")
    assert "odd\\x0aname" in run(lab, "lendfsctl", "doctor", "-c", node.config).stdout


def test_a_mount_whose_daemon_has_died(lab):
    node, data = lab.node("node"), lab.folder("data")
    node.mount(data)
    node.freeze()
    with watchdog_of(node.pid) as watchdog:
        watchdog.send(signal.SIGKILL)
        assert watchdog.ended()
    node.kill()
    assert_fault(faults(lab, node, data), "mount", "has died", "fusermount3 -uz")


def test_without_options_it_checks_the_config_that_the_daemon_runs_with(lab):
    node, gone = lab.nodes("node", "gone")
    data = lab.folder("data")
    node.mount(data)
    assert_fault(faults(lab, None, data), "peer", "gone", "nothing listens")
    gone.lend("16M")
    done = run(lab, "lendfsctl", "doctor", data)
    assert f"{node.config} is sound" in done.stdout and "no pool" not in done.stdout


def test_a_mount_that_does_not_answer_is_named_and_holds_nothing_up(lab):
    node, data = lab.node("node"), lab.folder("data")
    below = lab.folder("data/below")
    node.mount(data)
    node.freeze()
    elsewhere = environment(lab, "elsewhere")  # so that no time goes on its control socket
    with ThreadPoolExecutor() as pool:
        reports = [pool.submit(faults, lab, None, *words, env=elsewhere)
                   for words in ([data], [below], ["--mount", data], ["--mount", below])]
    node.thaw()
    for report in reports:
        assert_fault(report.result(), "mount", data, "does not answer")


@pytest.mark.rdma
def test_doctor_and_measure_over_rdma(lab, rdma_addresses):
    node, lender = lab.node("a", rdma_addresses[0]), lab.node("b", rdma_addresses[1])
    file = lab.make_file(lab.folder("data") / "file", MIB // 4)
    lender.lend("16M", transport="rdma", lend_memory="pinned")
    node.mount(file.parent, transport="rdma", fallback="off")  # an emulated link is slow
    node.wait_for(lender)

    report = json.loads(node.ctl("doctor", "--json", check=False).stdout)["findings"]
    assert any(found["check"] == "rdma" and "is active" in found["message"] for found in report)
    assert [found["transport"] for found in report if found.get("peer") == "b"] == ["rdma"]
    timing = json.loads(node.ctl("measure", "--json", "--count=20", file).stdout)
    assert timing["transport"] == "rdma" and timing["one_sided_fetches"] > 0
    assert timing["steps"]["network"]["median_us"] > 0
