"""What an operator sees: latencies and busy files in the stats, stats --cluster, and top."""

import json
import os
import re
import signal

import pytest

from scenarios.commands import Process, run, stats
from harness import MIB, PAGE, program, wait_until
from harness.terminal import Terminal

ODD = os.fsdecode(b'say "hi"\n\033[2J\xff' + "\u202e\u65e5\u672c".encode())
ODD_ESCAPED = 'say "hi"\\x0a\\x1b[2J\\xff\u202e\u65e5\u672c'
ODD_SHOWN = ODD_ESCAPED.replace("\u202e", "\\xe2\\x80\\xae")
COLOUR = re.compile(r"\033\[(\d+;)*(3[0-8]|4[0-8])[;m]")


def survey(node):
    return {row["node"]: row
            for row in json.loads(node.ctl("stats", "--cluster", "--json").stdout)["nodes"]}


def survey_until(node, **states):
    """A loaded machine can make any node late."""
    def as_expected():
        rows = survey(node)
        return all(rows[name]["state"] == state for name, state in states.items()) and rows

    return wait_until(as_expected, f"the states {states}")


def top(lab, *arguments, **terminal):
    return Terminal(lab, [program("lendfsctl"), "top", "--watch", "0.1", *arguments],
                    LENDFS_RUNTIME_DIR=str(lab.path / "run"), **terminal)


@pytest.mark.root
@pytest.mark.threads
def test_stats_time_the_disk_and_the_peers_and_name_the_busiest_files(lab):
    a, b = lab.nodes("a", "b")
    disk, cap = lab.disk(32), lab.cap(8)
    big = lab.make_file(disk.path / "big", 12 * MIB)
    (disk.path / "dir").mkdir()
    (disk.path / "dir" / ODD).write_bytes(bytes(3 * PAGE - 1))
    b.lend("64M")
    a.mount(disk.path, filter="off")
    a.wait_for(b)
    disk.speed(2000, 0)
    (disk.path / "dir" / ODD).read_bytes()
    lab.read(big, cap, pattern="shuffle", passes=3, block=65536)
    a.settle()

    report = a.stats()
    peers, backing = report["latency"]["peers"], report["latency"]["backing"]
    assert 2000 <= backing["p50_us"] <= backing["p90_us"] <= backing["p99_us"]
    assert peers["count"] == sum(peers["buckets_ns"].values()) > 0
    # Each get that hit spared a read of at least 2 ms, and none returned more than 64 pages.
    avoided = report["gets"]["avoided_ns"]
    assert 2e6 * report["reads"]["peer_hits"] / 64 <= avoided
    assert report["time_saved_seconds"] == pytest.approx((avoided - peers["sum_ns"]) / 1e9)
    busiest, other = report["busiest_files"]
    assert (other["path"], other["pages"], other["peer_hits"]) == (f"dir/{ODD_ESCAPED}", 3, 0)
    assert busiest["path"] == "big"
    assert 0 < busiest["peer_hits"] <= report["reads"]["peer_hits"]
    assert 12 * MIB / PAGE / 2 < busiest["pages"] <= report["reads"]["pages"] - 3
    assert "Saved      about" in a.ctl("stats").stdout

    rows = survey_until(b, a="up")
    assert rows["a"]["reads"]["peer_hits"] == report["reads"]["peer_hits"]
    assert rows["a"]["mounts"] == [str(disk.path)] and rows["b"]["lender"]["bytes"] > 0
    assert "big" not in json.dumps(rows)


@pytest.mark.threads
def test_the_cluster_shows_each_node_as_it_is_and_the_daemon_goes_on_answering(lab):
    a, b, frozen, stranger, _ = lab.nodes("a", "b", "frozen", "stranger", "absent")
    stranger.secret = lab.path / "another secret"
    stranger.secret.touch(0o600)
    stranger.secret.write_text("x" * 32)
    for node, size in (b, "2M"), (frozen, "0"), (stranger, "0"), (a, "1M"):
        node.lend(size)
    a.wait_for(b, frozen)
    text = wait_until(lambda: re.search(
        r"^a +up .* 1\.0 MiB  2/4\nb +up .*\nfrozen +up .*\nstranger +refused +\S.*\n"
        r"absent +down +\S.*\nTOTAL +3/5 .* 3\.0 MiB$", a.ctl("stats", "--cluster").stdout, re.M))
    assert len(text[0].splitlines()[0]) <= 80

    frozen.freeze()
    asking = lab.spawn([program("lendfsctl"), "-s", a.control, "stats", "--cluster"])
    rows = survey_until(a, a="up", b="up", stranger="refused", absent="down")
    assert rows["frozen"]["state"] in ("slow", "down") and "reads" not in rows["frozen"]
    assert rows["b"]["lender"]["limit_bytes"] == 2 * MIB
    assert asking.wait() == 0

    asking = lab.spawn([program("lendfsctl"), "-s", a.control, "stats", "--cluster"])
    wait_until(lambda: asking.poll() is not None or "survey\n" in thread_names(a))
    assert a.stats()["pid"] == a.pid
    a.stop()


def thread_names(node):
    try:
        return [open(f"/proc/{node.pid}/task/{task}/comm").read()
                for task in os.listdir(f"/proc/{node.pid}/task")]
    except OSError:  # one was just ending
        return []


def test_the_cluster_includes_idle_peers_and_leaves_them_idle(lab):
    a, far = lab.nodes("a", *(f"n{i}" for i in range(69)), "far")[::70]
    far.lend("1M")
    a.mount(lab.folder("data"))
    assert a.peer(far)["state"] == "idle"
    rows = survey_until(a, far="up", n0="down", n68="down")
    assert len(rows) == 71 and rows["far"]["lender"]["limit_bytes"] == MIB
    wait_until(lambda: not any(row["connected"] for row in far.stats()["lender"]["borrowers"]))
    wait_until(lambda: {peer["state"] for peer in a.stats()["peers"]} == {"idle"})
    assert "peer far" not in a.log() and "peer n0" not in a.log()


@pytest.mark.threads
def test_a_link_that_only_a_survey_holds_open_is_not_used_for_pages(lab):
    a, frozen, far = lab.nodes("a", "frozen", "far")
    lab.nodes(*(f"n{i}" for i in range(64)))
    frozen.lend("0").freeze()  # which keeps the survey going
    far.lend("1M")
    a.mount(lab.folder("data"))
    asking = lab.spawn([program("lendfsctl"), "-s", a.control, "stats", "--cluster"])
    wait_until(lambda: far.stats()["lender"]["borrowers"] or asking.poll() is not None)
    for _ in range(10):
        assert a.peer(far)["state"] == "idle"


def test_a_nodes_row_covers_all_of_its_mounts(lab):
    a, b = lab.nodes("a", "b")
    a.lend("0")
    b.lend("1M")
    file = lab.make_file(lab.folder("data") / "file", MIB)
    done = run(lab, "lendfs", "-c", b.config, "-o", "control=auto", file.parent)
    assert done.returncode == 0, done.stderr
    with Process(stats(lab, file)["pid"]):
        lab.read(file)
        row = wait_until(lambda: (row := survey(a)["b"]).get("mounts") and row)
    assert row["mounts"] == [str(file.parent)]
    assert (row["reads"]["pages"], row["lender"]["limit_bytes"]) == (MIB // PAGE, MIB)


@pytest.fixture
def reader(lab):
    """A mount that has read thirty files, and has twelve peers of which the last alone is up."""
    a, *peers = lab.nodes("a", *(f"peer{i:02}" for i in range(12)))
    data = lab.folder("data")
    files = {ODD: 64, "long-" * 40 + "end": 32, **{f"file{i}": 1 for i in range(28)}}
    for name, pages in files.items():
        (data / name).write_bytes(bytes(pages * PAGE))
    peers[-1].lend("1M")
    a.extra_config = '[class c"\033c]\npath = file*'
    a.mount(data)
    a.wait_for(peers[-1])

    def read_and_listed():
        for name in reversed(files):
            with open(data / name, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                file.read()
        listed = [file["path"][-3:] for file in a.stats()["busiest_files"]]
        return listed[:2] == [ODD[-3:], "end"] and len(listed) == 20

    wait_until(read_and_listed)
    return a


def test_top_fits_the_screen_and_follows_a_resize(lab, reader):
    terminal = top(lab, "-s", reader.control)
    lines = terminal.wait_for("Hit ratio", "Throughput", "Time saved", "p99", "PEER 1-", ODD_SHOWN,
                              "-long-end", 'c"\\x1bc', "q quit").splitlines()
    assert len(lines) == 24 and lines[0].startswith("a  ") and lines[23].startswith("q quit")
    assert next(line for line in lines if "-long-end" in line).endswith("KiB")
    assert COLOUR.search(terminal.text(escapes=True))

    terminal.resize(132, 50)
    terminal.wait_until(lambda screen: screen.splitlines()[49:] == [lines[23]]
                        and len(screen.splitlines()[0]) == 132
                        and re.search(r"^peer11 +up ", screen, re.M))
    for size in (3, 2), (40, 12):
        terminal.resize(*size)
    terminal.wait_until(lambda screen: screen.splitlines()[11:] == [lines[23][:40].rstrip()])

    terminal.resize(80, 24)
    terminal.press("f")
    terminal.wait_until(lambda screen: "FILES 1-15/20" in screen and "peer00" not in screen)
    terminal.press("Down", *"j" * 9, "Up")
    terminal.wait_for("FILES 5-19/20")
    terminal.press("q")
    assert "Hit ratio" not in terminal.wait_for("ended with 0, restored")
    assert (terminal.ask("cursor_flag"), terminal.ask("alternate_on")) == ("1", "0")


def test_top_outlasts_its_daemon_and_honours_no_color(lab):
    node, _ = lab.nodes("a", "absent")
    node.lend("1M")
    terminal = top(lab, NO_COLOR="1")
    terminal.wait_for(f"pid {node.pid}", "(lends only)", "down")
    assert not COLOUR.search(terminal.text(escapes=True))
    node.kill()
    terminal.wait_for("The daemon is gone", "absent")
    node.lend("1M")
    terminal.wait_for(f"pid {node.pid}", "q quit ")
    node.freeze()
    terminal.wait_for("The daemon is silent")
    os.kill(terminal.pid, signal.SIGTERM)
    terminal.wait_for("ended with 0, restored")
    assert (terminal.ask("cursor_flag"), terminal.ask("alternate_on")) == ("1", "0")


def test_top_gives_plain_text_to_a_pipe_or_a_dumb_terminal(lab, reader):
    for locale, shown in ("C.UTF-8", ODD_SHOWN), ("C", ODD_SHOWN[:-2] + "\\xe6\\x97\\xa5"):
        text = run(lab, "lendfsctl", "-s", reader.control, "top", env={"LC_ALL": locale}).stdout
        assert shown in text and "peer11" in text and "\033" not in text
    assert '\nc"\\x1bc ' in reader.ctl("stats").stdout
    assert json.loads(reader.ctl("top", "--json").stdout)["busiest_files"][0]["path"] == ODD_ESCAPED
    for kind in "dumb", "unheard-of":
        Terminal(lab, [program("lendfsctl"), "-s", reader.control, "top"], 120, 60,
                 TERM=kind).wait_for("Hit ratio", "ended with 0, restored")
