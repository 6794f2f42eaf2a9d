"""lendfsctl against real daemons: what it reports, how it finds them, and whom they answer."""

import json
import os
import re
import select
import signal
import socket
import subprocess

import pytest

from scenarios.commands import NOBODY, Process, as_user, assert_refused, environment, run, stats
from harness import MIB, ROOT, program, wait_until
from harness.system import PATIENCE, require_fuse


def declared_counters():
    rows = re.findall(r'X\((\w+), (\w+), "(\w+)", "(.*)"\)', (ROOT / "base/counters.h").read_text())
    assert len(rows) > 20
    return [(f"{group}.{name}", unit, meaning) for group, name, unit, meaning in rows]


def test_the_manual_lists_every_counter(lab):
    table = run(lab, "lendfsctl", "metrics", "--describe").stdout
    assert (ROOT / "docs/metrics.md").read_text().endswith("-->\n\n" + table), "run `make docs`"
    for name, _, meaning in declared_counters():
        assert re.search(rf"^\| `{name}` .* {re.escape(meaning)} \|$", table, re.MULTILINE)


@pytest.mark.root
@pytest.mark.threads
def test_stats_tell_what_happened(lab):
    a, b, absent = lab.nodes("a", "b", "absent")
    big = lab.make_file(lab.slow_disk(32).path / "big", 16 * MIB)
    b.lend("64M")
    a.mount(big.parent, filter="off")
    a.wait_for(b)
    lab.read(big, lab.cap(8), pattern="shuffle", passes=3, block=16384)
    wait_until(lambda: a.peer(absent)["cause"])

    report = a.stats()
    for name, _, _ in declared_counters():
        group, key = name.split(".")
        assert isinstance(report[group][key], int)
    assert (report["node"], report["pid"], report["mount"]) == ("a", a.pid, str(big.parent))
    reads = report["reads"]
    assert reads["pages"] == reads["peer_hits"] + reads["backing"] and reads["peer_hits"] > 0
    assert reads["hit_ratio"] == pytest.approx(reads["peer_hits"] / reads["pages"])
    assert 0 < reads["hit_ratio_1m"] <= 1
    assert [peer["name"] for peer in report["peers"]] == ["b", "absent"]
    assert report["peers"][0]["hits"] == reads["peer_hits"]
    assert report["peers"][1]["state"] == "down"
    assert f"{reads['peer_hits']:,} from the pool" in a.ctl("stats").stdout
    assert re.search(r"^absent +down .*\n +\S", a.ctl("peers").stdout, re.MULTILINE)
    assert len(json.loads(a.ctl("peers", "--json").stdout)["peers"]) == 2

    lender = b.stats()["lender"]
    assert 0 < lender["bytes"] <= lender["limit_bytes"] == 64 * MIB
    assert [borrower["name"] for borrower in lender["borrowers"]] == ["a"]
    assert lender["explanation"] in b.ctl("stats").stdout


def test_watch_reports_until_the_daemon_is_gone(lab):
    node = lab.node("a").lend("0")
    watch = lab.spawn([program("lendfsctl"), "-s", node.control, "stats", "--watch", "0.05",
                       "--json"], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert [json.loads(watch.stdout.readline())["pid"] for _ in range(3)] == [node.pid] * 3
    node.stop()
    assert "no answer" in watch.communicate()[1] and watch.returncode == 1


def test_it_finds_the_only_daemon_or_the_one_that_a_path_picks(lab):
    require_fuse()
    assert_refused(run(lab, "lendfsctl", "stats"), 1, "no lendfs daemon")
    plain, odd = lab.folder("data"), lab.folder(os.fsdecode(b'data "\xff\033[2J\n'))
    assert run(lab, "lendfs", "-c", "/dev/null", plain).returncode == 0
    with Process(stats(lab)["pid"]) as first:
        assert run(lab, "lendfs", "-c", "/dev/null", odd).returncode == 0
        with Process(stats(lab, "--mount", odd)["pid"]) as second:
            assert first.pid != second.pid
            assert stats(lab, plain / "some/file")["pid"] == first.pid
            escaped = f'{lab.path}/data "\\xff\\x1b[2J\\x0a'
            assert stats(lab, odd)["mount"] == escaped
            assert escaped in run(lab, "lendfsctl", "stats", odd).stdout
            assert_refused(run(lab, "lendfsctl", "peers"), 1, "2 lendfs", f"--mount {plain}")
            assert_refused(run(lab, "lendfsctl", "stats", lab.path), 1, "no running daemon's")
            second.send(signal.SIGKILL)
            assert second.ended()
        assert stats(lab)["pid"] == first.pid


def test_a_live_socket_is_not_taken(lab):
    a, b = lab.nodes("a", "b")
    a.lend("0")
    done = run(lab, "lendfs", "-c", b.write_config(), "-o", f"control={a.control}", "--lend-only")
    assert_refused(done, 1, a.control, "in use")
    assert a.stats()["pid"] == a.pid


@pytest.mark.root
@pytest.mark.needs("setpriv")
def test_other_users_get_no_answer_even_if_the_mode_is_loosened(lab):
    node = lab.node("a").lend("0")
    assert_refused(as_user(lab, "lendfsctl", "-s", node.control, "stats"), 1, "as root")
    node.control.chmod(0o666)
    assert_refused(as_user(lab, "lendfsctl", "-s", node.control, "stats"), 1, "only root")


@pytest.mark.root
@pytest.mark.needs("setpriv")
def test_a_users_daemon_is_theirs_and_cannot_pass_for_roots(lab):
    for path in lab.folder("home"), lab.secret:
        os.chown(path, NOBODY, NOBODY)
    control = lab.path / "home/socket"
    done = as_user(lab, "lendfs", "-c", "/dev/null", "--lend-only", "-o",
                   f"listen=127.0.0.1:{lab.port()},secret_file={lab.secret},control={control}")
    assert done.returncode == 0, done.stderr
    with Process(json.loads(as_user(lab, "lendfsctl", "stats", "--json").stdout)["pid"]):
        assert f"run by user {NOBODY}" in run(lab, "lendfsctl", "-s", control, "stats").stderr
        control.chmod(0o666)
        done = as_user(lab, "lendfsctl", "-s", control, "stats", user=NOBODY - 1)
        assert_refused(done, 1, "neither you nor root")


def test_a_daemon_that_is_just_ending_is_not_one_to_choose_from(lab):
    node = lab.node("a").lend("0")
    with socket.socket(socket.AF_UNIX) as ending:
        ending.bind(str(lab.path / "run/0.sock"))
        ending.listen()
        asking = lab.spawn([program("lendfsctl"), "stats", "--json"], env=environment(lab),
                           stdout=subprocess.PIPE)
        assert select.select([ending], [], [], PATIENCE)[0]
    assert json.loads(asking.communicate()[0])["pid"] == node.pid
