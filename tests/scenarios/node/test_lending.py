"""A lender that shares a memory cgroup with its owner's programs."""

import pytest

from harness import MIB, PAGE, resident_pages, wait_until

CAP_MIB = 256


class Site:
    """The lender's cgroup, and a borrower elsewhere that offers more than fits."""

    def __init__(self, lab, mib=CAP_MIB):
        self.lab, self.mib, self.cap = lab, mib, lab.cap(mib)
        self.borrower, self.lender = lab.nodes("borrower", "lender")

    def start(self, lend="90%", **options):
        self.lender.lend(lend, self.cap, prefix=["env", "ASAN_OPTIONS=quarantine_size_mb=1"],
                         **options)
        data = self.lab.folder("data")
        with (data / "zeros").open("w") as file:
            file.truncate(2 * self.mib * MIB)
        # Holes read faster than any peer answers.
        mount = self.borrower.mount(data, self.lab.path / "mount", filter="off", fallback="off",
                                    encrypt="off")
        self.borrower.wait_for(self.lender)
        self.load = self.lab.start_load(mount / "zeros", self.lab.cap(16), zeros=True,
                                        pattern="shuffle", block=65536, seconds=600)
        return self

    def await_loan(self, share):
        """By the kernel's count as well as the lender's own."""
        wait_until(lambda: min(self.lender.count("lender.bytes"), self.lender.status()["RssAnon"])
                   >= share * self.mib * MIB, f"a loan of {share:.0%} of the cgroup")

    def owners_file(self, share):
        return self.lab.make_file(self.lab.path / "owned", int(share * self.mib) * MIB)


def gives_way_to_an_allocation(site):
    site.await_loan(0.45)
    site.lab.run(["dd", "if=/dev/zero", "of=/dev/null", "count=1", f"bs={site.mib * 5 // 8}M"],
                 site.cap)
    assert site.cap.oom_kills() == 0
    report = site.lender.stats()["lender"]
    assert (report["scope"], report["memory_bytes"]) == ("cgroup", site.mib * MIB)
    assert report["shrinks"] and report["given_back_bytes"]


@pytest.mark.parametrize("memory", ["lazy", "pinned"])
def test_a_program_gets_the_memory_and_then_it_is_lent_again(lab, memory):
    site = Site(lab).start(lend_memory=memory)
    gives_way_to_an_allocation(site)
    site.await_loan(0.45)
    site.load.stop()


def test_the_owners_file_displaces_a_pinned_loan(lab):
    site = Site(lab).start(lend_memory="pinned")
    file = site.owners_file(0.6)
    site.await_loan(0.45)
    owner = lab.start_load(file, site.cap, block=MIB, seconds=600)
    wait_until(lambda: resident_pages(file) * PAGE >= 0.95 * file.stat().st_size,
               "the owner's file to be cached")
    assert site.lender.stats()["lender"]["reason"] in ("cache", "short", "hold")
    owner.stop()
    site.load.stop()


def with_cold_active_cache(site):
    """The kernel would sooner discard lazy pages than a file that was once read twice."""
    site.lab.read(site.owners_file(0.75), site.cap, block=MIB, passes=3)
    assert site.cap.stat()["active_file"] > 0.6 * site.mib * MIB
    return site


def test_cold_cache_on_the_active_list_is_lent(lab):
    site = with_cold_active_cache(Site(lab)).start()
    site.await_loan(0.6)
    site.load.stop()


def test_a_thrashing_node_lends_nothing_and_its_idle_neighbour_everything(lab):
    busy, idle = lab.nodes("busy", "idle")
    file = lab.make_file(lab.slow_disk(64).path / "file", 32 * MIB)
    big = lab.make_file(lab.path / "big", 192 * MIB)
    cap = lab.cap(128)
    busy.lend("50%", cap)
    assert busy.count("lender.limit_bytes") == 64 * MIB
    assert busy.count("lender.budget_bytes") > 0
    thrashing = lab.start_load(big, cap, block=MIB, seconds=600)
    wait_until(lambda: busy.stats()["lender"]["reason"] == "short", "the busy node to withdraw")

    idle.lend("64M")
    borrower = lab.node("borrower")
    mount = borrower.mount(file.parent, lab.path / "mount", filter="off")
    borrower.wait_for(busy, idle)
    lab.read(mount / "file", lab.cap(8), pattern="shuffle", block=65536, passes=3)
    thrashing.stop()
    assert busy.count("lender.bytes") == busy.count("lender.budget_bytes") == 0
    report = idle.stats()["lender"]
    assert (report["reason"], report["budget_bytes"], report["shrinks"]) == ("limit", 64 * MIB, 0)
    assert report["bytes"] > 16 * MIB


def test_a_limit_that_is_lowered_later_is_followed(lab):
    cap = lab.cap(512)
    lender = lab.node("lender").lend("256M", cap)
    assert lender.count("lender.budget_bytes") == 256 * MIB
    cap.resize(192)
    wait_until(lambda: lender.count("lender.budget_bytes") < 192 * MIB, "a smaller budget")


@pytest.mark.guest
def test_cgroup_v2_lends_cold_cache_and_returns_pinned_memory(lab):
    site = with_cold_active_cache(Site(lab, 64)).start(lend_memory="pinned")
    assert site.cap.v2
    gives_way_to_an_allocation(site)
    site.load.stop()
