"""Classes on real daemons: minimums, maximums, policies and their reports."""

import time

import pytest

from harness import KIB, MIB, PAGE, drop_cache, wait_until
from harness.volume import Volume

INDEX_MIB = 8
INDEX_PAGES = INDEX_MIB * MIB // PAGE
INDEX = f"[class index]\npath = index\nmin = {INDEX_MIB}M\n"


class Site:
    """Lenders of 20 MiB in all, and a job with 12 MiB of RAM."""

    def __init__(self, lab, config, lenders=1, **options):
        self.lab = lab
        self.borrower, self.other = lab.nodes("borrower", "other")
        self.lenders = lab.nodes(*(f"lender{i}" for i in range(lenders)))
        self.disk, self.cap = lab.slow_disk(128), lab.cap(12)
        (self.disk.path / "index").mkdir()
        lab.make_file(self.disk.path / "index/keys", INDEX_MIB * MIB)
        lab.make_file(self.disk.path / "table", 32 * MIB)
        time.sleep(0.1)  # what is read within a clock tick of a change is rightly not kept
        for lender in self.lenders:
            lender.lend(f"{20 // lenders}M")
        self.mount = lab.path / "mount"
        self.index, self.table = self.mount / "index/keys", self.mount / "table"
        self.borrower.extra_config = config.format(mount=self.mount)
        self.borrower.mount(self.disk.path, self.mount, **options)
        self.borrower.wait_for(*self.lenders)

    def row(self, name):
        return next(row for row in self.borrower.stats()["classes"] if row["name"] == name)

    def lent_pages(self):
        return sum(lender.count("lender.pages") for lender in self.lenders)

    def shuffle(self, file, **options):
        self.lab.read(file, self.cap, pattern="shuffle", block=32 * KIB, threads=4, **options)

    def read_until(self, done, file, what):
        """A loaded machine makes lendfs drop puts, as it should."""
        def attempt():
            drop_cache(file)
            self.shuffle(file)
            return done()

        wait_until(attempt, what)

    def fill_the_pool(self):
        self.read_until(lambda: self.lent_pages() > 18 * MIB // PAGE, self.table, "a full pool")

    def scan_in_the_index(self):
        def scan():
            drop_cache(self.index)
            self.lab.read(self.index, self.cap, block=MIB)
            self.borrower.settle(0.05)
            return self.row("index")["pages"] == INDEX_PAGES

        wait_until(scan, "the index to be pooled")

    def assert_the_index_hits(self):
        """A get that times out is a miss too, but only a page that was lost is put again."""
        assert self.row("index")["pages"] >= 0.98 * INDEX_PAGES
        missed = self.borrower.count("gets.missed")

        def hits():
            drop_cache(self.index)
            with self.disk.counting() as reads:
                self.shuffle(self.index)
            return reads.pages <= 0.02 * INDEX_PAGES

        wait_until(hits, "the index to come from the pool")
        assert self.borrower.count("gets.missed") - missed <= 0.02 * INDEX_PAGES


@pytest.mark.threads
@pytest.mark.parametrize("lenders, strategy", [(1, "non-inclusive"), (2, "exclusive")])
def test_a_minimum_gets_into_a_full_pool_and_outlasts_a_flood(lab, lenders, strategy):
    site = Site(lab, INDEX, lenders, strategy=strategy, filter="on")
    site.fill_the_pool()
    site.scan_in_the_index()

    other = site.other.mount(site.disk.path, lab.path / "other")
    site.other.wait_for(*site.lenders)
    site.shuffle(site.table, passes=2)
    site.read_until(lambda: site.other.pooled() > 2 * MIB // PAGE, other / "table",
                    "another borrower to get a share")
    site.assert_the_index_hits()
    row = site.row("index")
    assert row["min_met"] and row["peer_hits"] >= 0.98 * INDEX_PAGES and 0 < row["hit_ratio"] < 1


@pytest.mark.parametrize("policy", ["auto", "mru"])
def test_a_class_stays_under_its_maximum_over_all_lenders(lab, policy):
    site = Site(lab, f"[class big]\npath = {{mount}}/tab*\nmax = 5M\npolicy = {policy}", 2)
    most = 5 * MIB // PAGE
    load = lab.start_load(site.table, site.cap, pattern="random", block=32 * KIB, threads=4,
                          seconds=600)

    def watched_long_enough():
        stats = site.borrower.stats()
        assert stats["classes"][0]["pages"] <= most
        assert site.lent_pages() <= most + 128  # a lender may be yet to hear of some frees
        return stats["puts"]["sent"] > 8 * most and stats["classes"][0]["pages"] > 0.9 * most

    wait_until(watched_long_enough, "the class to be offered far more than its maximum")
    load.stop()
    wait_until(lambda: site.lent_pages() <= most, "the frees to arrive")


def test_the_first_class_that_matches_wins_and_none_is_never_pooled(lab):
    site = Site(lab, "[class kept out]\npath = *table\npolicy = none\n[class all]\npath = *\n"
                     "[class elsewhere]\npath = /nowhere/*\nmin = 1T")
    site.shuffle(site.table, passes=2)
    assert [row["name"] for row in site.borrower.stats()["classes"]] == [
        "kept out", "all", "default"]
    assert site.row("kept out")["backing"] >= 32 * MIB // PAGE
    assert site.row("all")["backing"] == site.borrower.count("puts.sent") == 0
    assert site.borrower.ctl("warm", site.table, check=False).returncode == 1
    assert site.lent_pages() == 0


def test_a_renamed_file_takes_its_pages_to_its_new_class(lab):
    site = Site(lab, INDEX + "[class old]\npath = old/")
    site.scan_in_the_index()
    (site.mount / "index").rename(site.mount / "old")
    (site.mount / "old/keys").open().close()
    assert (site.row("index")["pages"], site.row("old")["pages"]) == (0, INDEX_PAGES)

    (site.mount / "old").rename(site.mount / "index")
    site.index.open().close()
    site.fill_the_pool()
    site.assert_the_index_hits()


def test_a_minimum_that_the_pool_cannot_meet_is_reported(lab):
    site = Site(lab, INDEX + "[class table]\npath = table\nmin = 16M")
    wait_until(lambda: site.row("index")["min_met"], "the lender's answer")
    row = site.row("table")
    assert not row["min_met"] and "too little room" in row["reason"]
    assert 10 * MIB < row["min_attainable_bytes"] <= 12 * MIB


def reconfigure(node, config):
    node.extra_config = config
    node.write_config()
    node.ctl("reload")


def test_reload_changes_quotas_and_policies_and_keeps_the_pages(lab):
    site = Site(lab, "", filter="off")
    assert site.borrower.ctl("warm", site.index) and site.borrower.stats()["classes"] == []
    stored = site.lenders[0].count("lender.stored")
    with site.index.open():
        reconfigure(site.borrower, INDEX + "policy = lru")
    assert (site.row("index")["pages"], site.row("index")["policy"]) == (INDEX_PAGES, "lru")
    wait_until(lambda: site.lenders[0].count("lender.stored") == stored + INDEX_PAGES,
               "the lender to move the pages to their class")
    site.fill_the_pool()
    site.assert_the_index_hits()

    reconfigure(site.borrower, "[class index]\npath = index\nmax = 2M\n[class default]\nmax = 0")
    wait_until(lambda: site.lent_pages() == site.row("index")["pages"] == 2 * MIB // PAGE,
               "the classes to shrink to their maximums")


def test_classes_hold_in_a_volume(lab):
    disk = lab.slow_disk(128)
    lab.make_file(disk.path / "index", INDEX_MIB * MIB)
    lab.make_file(disk.path / "log", 8 * MIB)
    lab.make_file(disk.path / "table", 32 * MIB)
    volume = Volume(lab, disk.path, nodes=2, lenders=2, lend="10M")
    for node in volume.nodes:
        node.extra_config = INDEX + "[class log]\npath = log\nmax = 2M"
    first, second = volume.start().nodes

    def lent_pages():
        return sum(lender.count("lender.pages") for lender in volume.lenders)

    def warm(name):
        return first.ctl("warm", volume.paths(name)[0], check=False).returncode == 0

    assert not warm("log") and MIB // PAGE < lent_pages() <= 2 * MIB // PAGE
    # Its extents fall to the two homes by chance, so only one is sure to fill.
    assert not warm("table") and lent_pages() > 13 * MIB // PAGE
    wait_until(lambda: warm("index"), "the index to be pooled")
    assert not warm("table")

    with disk.counting() as reads:
        assert second.ctl("warm", volume.paths("index")[1])
    assert reads.pages <= 0.02 * INDEX_PAGES
    wait_until(lambda: first.stats()["classes"][0]["pages"] == INDEX_PAGES, "the homes' counts")
    assert first.stats()["classes"][0]["min_met"]


def test_warm_fills_a_minimum_that_is_most_of_anothers_pool(lab):
    site = Site(lab, "[class table]\npath = table\nmin = 16M\nmax = 16M")
    other = site.other.mount(site.disk.path, lab.path / "other")
    site.other.wait_for(*site.lenders)
    site.other.ctl("warm", other / "table", check=False)
    assert site.lent_pages() > 18 * MIB // PAGE
    wait_until(lambda: "no room" in site.borrower.ctl("warm", site.table, check=False).stderr
               and site.row("table")["pages"] == 16 * MIB // PAGE, "the minimum to be filled")
