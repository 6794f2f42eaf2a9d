"""lendfsctl mrc on a running daemon."""

import time
from xml.etree import ElementTree

import pytest

from harness import KIB, MIB, PAGE, drop_cache, wait_until
from harness.curves import forecast, live_curve


def make_file(lab, path, mib):
    lab.make_file(path, mib * MIB)
    time.sleep(0.1)  # what is read within a clock tick of a change is rightly not kept
    return path


def epoch(lab, file, **options):
    """Reads every page once, with none in local RAM."""
    drop_cache(file)
    return lab.read(file, **{"pattern": "shuffle", "block": 32 * KIB, **options})


def test_a_small_pool_predicts_what_a_larger_one_gives(lab):
    borrower, lender = lab.nodes("borrower", "lender")
    disk, cap = lab.slow_disk(128), lab.cap(8)
    file = make_file(lab, disk.path / "file", 48)

    def start(pool):
        lender.lend(pool)
        borrower.mount(disk.path)
        borrower.wait_for(lender)

    def miss_ratio():
        with disk.counting() as reads:
            result = epoch(lab, file, cap=cap, threads=2)
        borrower.settle(0.05)
        return reads.pages / result.pages

    start("4M")
    for _ in range(4):
        small = miss_ratio()
    predicted = forecast(borrower, "31M")  # the pages that 32 MiB holds, with their seals
    assert forecast(borrower, "4M") == pytest.approx(small, abs=0.1)
    assert live_curve(borrower)["pool_pages"] == pytest.approx(4 * MIB / PAGE, rel=0.1)
    borrower.stop()
    lender.stop()

    # A busy machine drops puts, which later epochs make up for.
    start("32M")
    assert any(abs(miss_ratio() - predicted) <= 0.05 for _ in range(12))


def test_a_mount_without_peers_says_what_a_pool_would_give(lab):
    node, = lab.nodes("alone")
    file = make_file(lab, lab.folder("data") / "file", 16)
    node.mount(file.parent)
    assert "Too few reads" in node.ctl("mrc").stdout
    assert not live_curve(node)["ready"]

    for _ in range(4):
        epoch(lab, file)
    report = live_curve(node, "--at", "8M,1G,0")
    assert [point["pages"] for point in report["curve"]] == [2048, 262144, 0]
    assert [point["miss_ratio"] for point in report["curve"]] == pytest.approx([0.5, 0, 1],
                                                                               abs=0.15)
    assert report["reads"] == pytest.approx(node.count("reads.pages"), abs=8)
    assert report["working_set_pages"] == pytest.approx(16 * MIB / PAGE, rel=0.05)
    text = node.ctl("mrc").stdout
    assert "no pool today" in text and "fewer storage reads" in text

    node.ctl("mrc", "--reset")
    assert live_curve(node)["reads"] == 0


@pytest.mark.parametrize("filter, ratio", [("on", 1), ("auto", 0)])
def test_the_curve_knows_the_filter(lab, filter, ratio):
    node, = lab.nodes("alone")
    file = make_file(lab, lab.folder("data") / "file", 16)
    node.mount(file.parent, filter=filter)
    cap = lab.cap(8)  # a stream that is passed through counts only if it cannot have stayed in RAM
    for _ in range(8):
        epoch(lab, file, cap=cap, pattern="sequential")
    assert forecast(node, "1G") == pytest.approx(ratio, abs=0.25)


def test_an_exact_profile_starts_stops_and_outlives_forget(lab):
    node, = lab.nodes("alone")
    file, cap = make_file(lab, lab.folder("data") / "file", 1), lab.cap(32)
    node.mount(file.parent)
    assert "--start" in node.ctl("mrc", "--exact", check=False).stderr

    def forgotten():
        cap.empty()
        return node.count("borrower.files") == 0

    node.ctl("mrc", "--start")
    for _ in range(3):
        lab.read(file, cap, pattern="shuffle", order=1)
        wait_until(forgotten, "the kernel to forget the file")
    node.ctl("mrc", "--stop")
    epoch(lab, file)
    report = live_curve(node, "--exact", "--at", "512K,1M")
    assert report["profile"] == "stopped"
    assert [point["misses"] for point in report["curve"]] == [768, 256]

    node.ctl("mrc", "--exact", "--reset")
    assert node.ctl("mrc", "--exact", check=False).returncode == 1


def test_each_class_has_a_curve_and_its_name_stays_text(lab):
    name = "<a&b>"
    node, = lab.nodes("alone")
    node.extra_config = f"[class {name}]\npath = *.idx\npolicy = lru"
    index = make_file(lab, lab.folder("data") / "file.idx", 12)
    other = make_file(lab, lab.folder("data") / "other", 4)
    node.mount(index.parent)
    for _ in range(3):
        epoch(lab, index, order=1)
    epoch(lab, other)

    assert forecast(node, "10M", "--class", name) > 0.9
    assert forecast(node, "14M", "--class", name) < 0.1
    assert live_curve(node, "--class", name)["class"] == name
    assert live_curve(node, "--class", "default")["reads"] == pytest.approx(1024, abs=8)
    assert live_curve(node)["reads"] == pytest.approx(node.count("reads.pages"), abs=8)
    plot = ElementTree.fromstring(node.ctl("mrc", "--class", name, "--svg", "-").stdout)
    assert f"class {name} of" in "".join(plot.itertext())
    refusal = node.ctl("mrc", "--class", "\x1b[2J", check=False)
    assert "no class" in refusal.stderr and "\x1b" not in refusal.stderr


def test_a_node_that_only_lends_has_no_curve(lab):
    lender, = lab.nodes("lender")
    assert "only lends" in lender.lend("8M").ctl("mrc", check=False).stderr
