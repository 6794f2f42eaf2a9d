"""lendfsctl warm, evict and where, in a shared volume."""

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from scenarios.commands import as_user, run
from harness import KIB, MIB, PAGE, drop_cache, program, resident_pages, wait_until
from harness.system import PATIENCE
from harness.volume import Volume
from scenarios.tools.test_warm import ctl, place

pytestmark = pytest.mark.root


@pytest.mark.threads
def test_what_one_node_warms_another_reads_and_a_third_evicts(lab):
    disk = lab.slow_disk(64)
    (disk.path / "set").mkdir()
    sizes = {"set/large": 12 * MIB + 100, **{f"set/{i}": 5 * KIB * (i + 1) for i in range(10)}}
    pages = sum(-(-size // PAGE) for size in sizes.values())
    for name, size in sizes.items():
        lab.make_file(disk.path / name, size)
    volume = Volume(lab, disk.path, nodes=3).start()
    first, second, third = volume.paths("set")

    assert ctl(lab, "warm", first)["loaded_pages"] == pages
    assert volume.nodes[0].count("reads.pages") == resident_pages(first / "large") == 0
    found = place(lab, second)
    assert (found["local_pages"], found["pooled_pages"]) == (0, pages)
    assert [peer["name"] for peer in found["peers"]] == [node.name for node in volume.nodes]
    assert sum(peer["pages"] for peer in found["peers"]) == pages

    with disk.counting() as reads:
        assert ctl(lab, "warm", third)["found_pages"] == pages
        for name in sizes:
            lab.read(second.parent / name)
    assert reads.pages <= pages * 0.02 + min(volume.nodes[1].passed_over(), pages // 2)

    assert ctl(lab, "evict", third)["evicted_pages"] == pages
    assert place(lab, first)["disk_pages"] == pages
    assert sum(node.count("lender.pages") for node in volume.nodes) == 0


def test_nodes_that_warm_at_once_share_the_reading(lab):
    disk = lab.slow_disk(64)
    lab.make_file(disk.path / "file", 16 * MIB)
    volume = Volume(lab, disk.path, nodes=3).start()
    with disk.counting() as reads:
        warms = [lab.spawn([program("lendfsctl"), "warm", "--jobs=2", path],
                           stdout=subprocess.DEVNULL) for path in volume.paths("file")]
        assert [warm.wait(PATIENCE) for warm in warms] == [0, 0, 0]
    assert reads.bytes <= 1.5 * 16 * MIB


def test_a_file_just_written_is_warmed_once_it_has_settled(lab):
    volume = Volume(lab, lab.slow_disk(32).path, nodes=2).start()
    writer, reader = volume.paths("file")
    for seed in 1, 2:
        lab.write(writer, MIB, seed=seed)
        assert ctl(lab, "warm", writer)["loaded_pages"] == MIB // PAGE
        drop_cache(reader)
        lab.read(reader, seed=seed)
    node = volume.nodes[1]
    assert node.count("reads.peer_hits") > max(0, MIB // PAGE - node.passed_over())


def test_a_file_that_is_never_pooled_is_refused_without_waiting_for_it_to_settle(lab):
    volume = Volume(lab, lab.slow_disk(32).path, nodes=1, lenders=1)
    volume.nodes[0].extra_config = "[class kept out]\npath = log\npolicy = none"
    (log,) = volume.start().paths("log")
    with open(log, "wb", buffering=0) as writer, ThreadPoolExecutor() as pool:
        writer.write(bytes(PAGE))
        warming = pool.submit(run, lab, "lendfsctl", "warm", log)
        while not warming.done():
            os.pwrite(writer.fileno(), b"x", 0)
    done = warming.result()
    assert done.returncode == 1 and "policy of their class" in done.stderr, done.stderr


def test_a_volume_says_when_the_data_will_not_fit(lab):
    store = lab.slow_disk(64).path
    lab.make_file(store / "file", 32 * MIB)
    volume = Volume(lab, store, nodes=2, lend="4M").start()
    file = volume.paths("file")[0]
    done = run(lab, "lendfsctl", "warm", "--json", file)
    assert done.returncode == 1 and "will not fit" in done.stderr
    assert json.loads(done.stdout)["pooled_pages"] == place(lab, file)["pooled_pages"] > 0
    assert volume.nodes[0].count("warm.backing") < 16 * MIB // PAGE


def three_lenders(lab):
    """Also gives a file, and the lender that is the home of most of it, which is left empty."""
    store = lab.slow_disk(64).path
    lab.make_file(store / "file", 8 * MIB)
    volume = Volume(lab, store, nodes=1, lenders=3, lend="32M").start()
    (file,) = volume.paths("file")
    ctl(lab, "warm", file)
    home = max(volume.lenders, key=lambda lender: lender.count("lender.pages"))
    ctl(lab, "evict", file)
    return volume, file, home


def test_a_frozen_lender_is_passed_over(lab):
    volume, file, home = three_lenders(lab)
    others, pages = [lender for lender in volume.lenders if lender is not home], 8 * MIB // PAGE
    home.freeze()
    done = run(lab, "lendfsctl", "warm", file)
    assert done.returncode == 0 and "lost meanwhile" not in done.stderr, done.stderr
    assert sum(lender.count("lender.pages") for lender in others) == pages
    assert place(lab, file)["pooled_pages"] == ctl(lab, "evict", file)["evicted_pages"] == pages


def test_where_follows_the_pages_of_a_drained_lender(lab):
    _, file, home = three_lenders(lab)
    ctl(lab, "warm", file)
    home.ctl("drain")
    wait_until(lambda: place(lab, file)["disk_pages"] == 0, "the pages to be found")


def test_a_user_cannot_evict_or_locate_what_it_cannot_read(lab):
    store = lab.slow_disk(64).path
    lab.make_file(store / "file", MIB).chmod(0o600)
    volume = Volume(lab, store, nodes=2).start()
    here, there = volume.paths("file")
    ctl(lab, "warm", here)
    for command in "evict", "where":
        done = as_user(lab, "lendfsctl", command, there)
        assert (done.returncode, done.stdout) == (1, "") and "Permission denied" in done.stderr
    assert place(lab, there)["pooled_pages"] == MIB // PAGE


def test_measure_leaves_out_the_nodes_own_lender(lab):
    store = lab.slow_disk(64).path
    lab.make_file(store / "file", 8 * MIB)
    volume = Volume(lab, store, nodes=2).start()
    result = ctl(lab, "measure", "--count=50", volume.paths("file")[0])
    assert result["peer"] == "node1" and result["fetches"] > 0
    assert volume.nodes[0].count("lender.served") == 0
