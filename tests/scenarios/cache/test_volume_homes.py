"""How real mounts find a volume's homes, and do without them."""

import pytest

from harness import MIB, PAGE, drop_cache, wait_until, within_passes
from harness.volume import Volume

pytestmark = pytest.mark.root

SIZE = 8 * MIB


def cost(lab, disk, path):
    """The pages that a checked read of the whole file takes from the device."""
    drop_cache(path)
    with disk.counting() as reads:
        lab.read(path, block=MIB)
    return reads.pages


def test_a_first_read_waits_for_links_that_open_on_demand(lab):
    disk = lab.slow_disk(64)
    volume = Volume(lab, disk.path, nodes=1, lenders=3)
    lab.nodes(*(f"absent{i}" for i in range(64)))
    for lender in volume.lenders:
        lender.lend("32M")
    node, (path,) = volume.nodes[0], volume.paths(lab.make_file(disk.path / "file", SIZE).name)

    def a_new_mount_finds_every_page():
        if node.running():
            node.stop()
        volume.mount(node, disk.path)
        wait_until(lambda: node.peer(volume.lenders[0])["state"] == "idle", "an idle link")
        return cost(lab, disk, path) == 0

    within_passes(a_new_mount_finds_every_page, "a first read with no miss")
    assert node.count("volume.hits") >= SIZE // PAGE


@pytest.mark.threads
def test_a_frozen_home_costs_only_its_own_pages_and_only_while_it_is_frozen(lab):
    disk = lab.slow_disk(64)
    volume = Volume(lab, disk.path, nodes=2, lenders=3).start()
    first, second = volume.paths(lab.make_file(disk.path / "file", SIZE).name)
    wait_until(lambda: cost(lab, disk, first) + cost(lab, disk, second) == 0, "a pooled file")

    home = max(volume.lenders, key=lambda lender: lender.count("lender.pages"))
    held = home.count("lender.pages")
    home.freeze()
    assert cost(lab, disk, second) >= held
    wait_until(lambda: cost(lab, disk, second) < SIZE // PAGE, "hits at the other homes")
    home.thaw()
    wait_until(lambda: cost(lab, disk, second) == 0, "the home to be used again")


@pytest.mark.rdma
def test_shared_pages_travel_over_rdma(lab, rdma_addresses):
    nodes = lab.node("a", rdma_addresses[0]), lab.node("b", rdma_addresses[1])
    data, size = lab.folder("data"), 4 * MIB
    lab.make_file(data / "file", size)
    for node, memory in zip(nodes, ("lazy", "pinned")):
        node.mount(data, lab.path / node.name, volume="data", lend="16M", lend_memory=memory,
                   transport="rdma", fallback="off")  # an emulated link is slow
    nodes[0].wait_for(nodes[1])
    nodes[1].wait_for(nodes[0])

    def all_hit(node):
        before = node.count("reads.peer_hits")
        drop_cache(node.mountpoint / "file")
        lab.read(node.mountpoint / "file", block=MIB)
        return node.count("reads.peer_hits") - before >= size // PAGE

    wait_until(lambda: all(map(all_hit, nodes)), "both nodes to read from the pool alone")
    assert sum(node.count("lender.pages") for node in nodes) >= size // PAGE
    assert not any(node.count("gets.rejected") for node in nodes)
