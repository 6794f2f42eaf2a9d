"""The transport suite on verbs, and whole daemons over RDMA."""

from pathlib import Path

import pytest

from harness import IN_GUEST, MIB, PAGE, drop_cache, wait_until

pytestmark = pytest.mark.rdma

FILE_BYTES = 32 * MIB


@pytest.mark.parametrize("part", ["bulk", "calls", "links", "place", "strangers"])
def test_transport_suite(cmocka, rdma_addresses, part):
    cmocka(f"unit/net/{part}", LENDFS_TEST_RDMA=",".join(rdma_addresses))


def packets_received():
    """By all RDMA devices. Soft-RoCE keeps this count apart from the standard ones."""
    name = "hw_counters/rcvd_pkts" if IN_GUEST else "counters/port_rcv_packets"
    counters = Path("/sys/class/infiniband").glob(f"*/ports/*/{name}")
    return sum(int(counter.read_text()) for counter in counters)


def serve_a_capped_reader_until_the_lender_dies(lab, rdma_addresses, memory):
    borrower, lender = lab.node("a", rdma_addresses[0]), lab.node("b", rdma_addresses[1])
    data, cap = lab.folder("data"), lab.cap(16)
    lab.make_file(data / "file", FILE_BYTES)
    third = FILE_BYTES // PAGE
    # Where an overloaded host makes the guest miss deadlines, it gets a fresh start.
    for _ in range(3):
        for node in borrower, lender:
            if node.running():
                node.stop()
        lender.lend("64M", transport="rdma", lend_memory=memory)
        # An emulated link is no faster than the disk beside it.
        mount = borrower.mount(data, at=lab.path / "mnt", transport="rdma", filter="off",
                               fallback="off")
        borrower.wait_for(lender)
        assert borrower.peer(lender)["transport"] == "rdma"

        packets = packets_received()
        lab.read(mount / "file", cap, passes=3, block=128 * 1024)
        borrower.settle()
        stats = borrower.stats()
        hits = stats["reads"]["peer_hits"]
        if hits >= third or not (stats["gets"]["failed"] or stats["puts"]["dropped"]):
            break
    print(f"{hits} of {3 * third} pages came from the peer")
    assert hits >= third, stats

    # No packet carries more than a page.
    assert packets_received() - packets >= hits + lender.count("lender.stored")

    lent = lender.count("lender.bytes")
    assert lent > FILE_BYTES // 2
    assert stats["gets"]["placed"] > hits // 2
    # What was pinned for the streams goes when their lanes have fallen idle.
    if memory == "pinned":
        wait_until(lambda: abs(lender.status()["VmPin"] - lent) < 4 * MIB, "only the windows")
        lab.read(mount / "file", cap, pattern="random", ops=400)
        assert borrower.count("gets.one_sided") > stats["gets"]["one_sided"]
    else:
        wait_until(lambda: lender.status()["VmPin"] < 2 * MIB, "only the links")
        assert stats["gets"]["one_sided"] == 0
    hits = borrower.count("reads.peer_hits")

    load = lab.start_load(mount / "file", cap, seconds=600, block=128 * 1024)
    wait_until(lambda: borrower.count("reads.peer_hits") > hits, "more hits")
    lender.kill()
    borrower.wait_for(lender, state="down")
    missed = borrower.count("reads.backing")
    wait_until(lambda: borrower.count("reads.backing") > missed + 1000, "reads from the disk")
    load.stop()


@pytest.mark.root
@pytest.mark.both_kernels
def test_capped_reader_is_served_from_lazy_memory(lab, rdma_addresses):
    serve_a_capped_reader_until_the_lender_dies(lab, rdma_addresses, "lazy")


@pytest.mark.root
def test_capped_reader_is_served_from_pinned_memory(lab, rdma_addresses):
    serve_a_capped_reader_until_the_lender_dies(lab, rdma_addresses, "pinned")


@pytest.mark.root
@pytest.mark.both_kernels
def test_a_volumes_stream_is_sent_from_the_arena_and_placed(lab, rdma_addresses):
    borrower, lender = lab.node("a", rdma_addresses[0]), lab.node("b", rdma_addresses[1])
    data, size = lab.folder("data"), 12 * MIB
    lab.make_file(data / "file", size)
    lender.lend("64M", transport="rdma", lend_memory="pinned")
    mount = borrower.mount(data, at=lab.path / "mnt", transport="rdma", volume="data", filter="off",
                           fallback="off")
    borrower.wait_for(lender)

    pinned = 0
    for _ in range(6):
        drop_cache(mount / "file")
        lab.read(mount / "file", block=MIB)  # fails on any wrong byte
        placed, pinned = borrower.count("gets.placed"), max(pinned, lender.status()["VmPin"])
        if placed >= size // PAGE // 2 and pinned > size // 2:
            break
    assert placed >= size // PAGE // 2, borrower.stats()
    assert pinned > size // 2  # a volume has no windows, and staging takes less
    assert borrower.count("gets.rejected") == 0


def test_auto_picks_for_each_peer_and_follows_a_restart(lab, rdma_addresses):
    node = lab.node("a", rdma_addresses[0])
    fast, plain = lab.node("b", rdma_addresses[1]), lab.node("c", rdma_addresses[1])
    node.lend("0")
    fast.lend("0")
    plain.lend("0", transport="tcp")
    node.wait_for(fast, plain)
    assert node.peer(fast)["transport"] == "rdma"
    assert node.peer(plain)["transport"] == "tcp"

    plain.kill()
    plain.lend("0")
    wait_until(lambda: node.peer(plain)["transport"] == "rdma", "the link to move to RDMA")
