"""lendfsctl init, and the cluster that it sets up."""

import json
import os

import pytest

from scenarios.commands import assert_refused, run, stats
from harness import MIB, PAGE, is_mounted, program, wait_until


def init(lab, *arguments, **popen):
    return run(lab, "lendfsctl", "init", "-c", lab.path / "etc/lendfs.conf", *arguments, **popen)


def peers(lab, *arguments, **popen):
    done = init(lab, "--json", *arguments, **popen)
    assert done.returncode == 0, done.stderr
    return [(peer["name"], peer["address"]) for peer in json.loads(done.stdout)["peers"]]


@pytest.mark.parametrize("hosts, expected", [
    (["gpu[08-10,12],db1:7412"], [*((f"gpu{n:02}", f"gpu{n:02}:7411") for n in (8, 9, 10, 12)),
                                  ("db1", "db1:7412")]),
    (["r[1-2]n[9-10]"], [(name, f"{name}:7411") for name in ("r1n9", "r1n10", "r2n9", "r2n10")]),
    (["a[1-2]=192.0.2.[7-8]"], [("a1", "192.0.2.7:7411"), ("a2", "192.0.2.8:7411")]),
    (["h.east.example h.west.example", "G.example"], [
        ("h.east.example", "h.east.example:7411"), ("h.west.example", "h.west.example:7411"),
        ("g", "g.example:7411")]),
    (["[2001:db8::3]:[1-2]", "192.0.2.1"], [
        ("ip-2001-db8--3-1", "[2001:db8::3]:1"), ("ip-2001-db8--3-2", "[2001:db8::3]:2"),
        ("ip-192-0-2-1", "192.0.2.1:7411")]),
    (["volume"], [("volume-7411", "volume:7411")]),
])
def test_lists_of_hosts(lab, hosts, expected):
    assert peers(lab, *hosts) == expected


def test_a_hostfile_on_standard_input(lab):
    listed = peers(lab, "-", input="# the job\r\na1\r\na1\r\n\r\nb[1-2] # spare\n")
    assert [name for name, _ in listed] == ["a1", "b1", "b2"]


@pytest.mark.parametrize("arguments, word", [
    ([], "hosts"), (["gpu[3-1]"], "range"), (["gpu[1-"], "range"), (["gpu[]"], "range"),
    (["gpu[0-999999999]"], "2048"), (["a[1-99]b[1-99]c[1-99]"], "2048"), (["a:99999"], "99999"),
    (["a[1-3]=b[1-2]"], "as many"), (["a=h", "b=h"], "twice"), (["a=h1", "a=h2"], "twice"),
    (["h", "--lend=lots"], "lend"), (["h", "--lend=1G\nlisten = off"], "control characters"),
    (["h", "--at=/data"], "--volume")])
def test_bad_input_writes_nothing(lab, arguments, word):
    assert_refused(init(lab, *arguments), 2, word)
    assert not (lab.path / "etc").exists()


def test_neither_file_is_ever_overwritten(lab):
    config, secret = lab.path / "etc/lendfs.conf", lab.path / "etc/secret"
    assert "scp -p" in init(lab, "a", "b", preexec_fn=lambda: os.umask(0)).stdout
    assert secret.stat().st_mode & 0o777 == 0o600
    before = config.read_bytes(), secret.read_bytes()
    assert_refused(init(lab, "c"), 1, config, "never overwrites")
    assert (config.read_bytes(), secret.read_bytes()) == before

    config.unlink()
    assert "kept the secret" in init(lab, "c").stdout
    assert secret.read_bytes() == before[1]

    config.unlink()
    secret.unlink()
    config.symlink_to(lab.path / "elsewhere")
    assert_refused(init(lab, "c"), 1, "never overwrites")
    assert not (lab.path / "elsewhere").exists() and not secret.exists()
    config.unlink()
    init(lab, "c")
    assert len(secret.read_bytes()) == 64 and secret.read_bytes() != before[1]


def test_the_options_reach_the_daemon(lab):
    secret = lab.path / "it's #1/key"
    peers(lab, "a=127.0.0.1", "--lend=2g", "--secret", secret, "--volume=sets", "--at", lab.path)
    shown = run(lab, "lendfs", "-c", lab.path / "etc/lendfs.conf", "--check", lab.path).stdout
    assert str(secret) in shown and "lend = 2G" in shown and "volume = sets" in shown


@pytest.mark.root
def test_two_nodes_set_up_by_init_get_peer_hits(lab):
    disk = lab.disk(64)
    file = lab.make_file(disk.path / "file", 4 * MIB)
    disk.speed(20_000)
    done = init(lab, f"127.0.0.1:{lab.port()}", f"127.0.0.1:{lab.port()}", "--lend=64M")
    mount, lend, doctor = (line.replace("DIR", str(disk.path)).split()
                           for line in done.stdout.splitlines() if line.startswith("  "))
    for command in lend, mount:
        lab.spawn([program(command[0]), "-f", *command[1:]])
    wait_until(lambda: is_mounted(disk.path), "the mount")
    wait_until(lambda: not run(lab, *doctor).returncode, "doctor to find no fault")

    def is_served_by_the_peer():
        run(lab, "lendfsctl", "evict", file)
        run(lab, "lendfsctl", "warm", file)
        with disk.counting() as reads:
            lab.read(file)
        return reads.bytes <= 0.02 * 4 * MIB

    wait_until(is_served_by_the_peer, "peer hits")
    assert stats(lab, disk.path)["peers"][0]["hits"] >= 0.98 * 4 * MIB / PAGE
