"""A node whose job reads more of a volume than its RAM holds, and the figures that it shows."""

import json
import time

import pytest

from harness import MIB, PAGE, drop_cache, is_mounted, program, wait_until
from harness.busy import SETTLING_SECONDS
from harness.curves import live_curve
from harness.volume import Volume

SMALL = ["env", "ASAN_OPTIONS=quarantine_size_mb=1"]
CAP_MIB, LEND_MIB = 384, 96


def mount_beside(lab, node, source, name, **options):
    """A further mount on that node, outside its cap."""
    at = lab.folder(name)
    words = ",".join(f"{key}={value}" for key, value in options.items())
    lab.spawn([program("lendfs"), "-f", "-c", node.config, "-o", words, source, at])
    wait_until(lambda: is_mounted(at), "the mount")

    def linked():
        done = lab.run([program("lendfsctl"), "stats", "--json", at], check=False)
        stats = None if done.returncode else json.loads(done.stdout)
        return stats and all(link["state"] == "up"
                             for link in [stats["borrower"]["own_lender"], *stats["peers"]])

    wait_until(linked, "its links")
    return at


@pytest.mark.parametrize("mounts_beside", [0, 1, 2],
                         ids=["one daemon", "a separate lender", "two mounts"])
def test_copies_give_way_to_the_loan(lab, mounts_beside):
    disk, cap = lab.slow_disk(640), lab.cap(CAP_MIB)
    names = [lab.make_file(disk.path / name, 208 * MIB).name for name in ("a", "b")]
    settled = time.monotonic() + SETTLING_SECONDS
    node, spare = lab.nodes("node", "spare")
    spare.lend("384M")
    options = {"volume": "data"}
    if mounts_beside:
        node.lend(f"{LEND_MIB}M", cap, SMALL)
        roots = [mount_beside(lab, node, disk.path, f"mount{i}", **options)
                 for i in range(mounts_beside)]
    else:
        roots = [node.mount(disk.path, lab.path / "mount", cap, SMALL, lend=f"{LEND_MIB}M",
                            **options)]
        node.wait_for(spare)
    time.sleep(max(0, settled - time.monotonic()))
    files = [roots[0] / names[0], roots[-1] / names[1]]

    lab.read(files, cap, block=MIB, passes=2)
    with disk.counting() as reads:
        result = lab.read(files, cap, block=MIB)
    lender = node.stats()["lender"]
    assert lender["budget_bytes"] == LEND_MIB * MIB and lender["bytes"] > 64 * MIB
    assert lender["copies_bytes"] > 0
    assert reads.pages <= result.pages / 20
    assert cap.oom_kills() == 0


def test_busy_nodes_with_private_mounts_lend_each_other_nothing(lab):
    nodes = lab.nodes("a", "b")
    files = []
    for node in nodes:
        file = lab.make_file(lab.folder(f"{node.name}-data") / "file", 320 * MIB)
        cap = lab.cap(256)
        node.mount(file.parent, None, cap, SMALL, lend="50%")
        files.append((file, cap))
    loads = [lab.start_load(*each, pattern="random", block=65536, seconds=600) for each in files]
    wait_until(lambda: all(node.stats()["lender"]["reason"] == "short"
                           and node.count("lender.bytes") == 0 for node in nodes),
               "both to withdraw")
    for load in loads:
        assert load.stop().pages


def test_the_figures_count_a_volume_and_count_it_once(lab):
    size = 24 * MIB
    file = lab.make_file(lab.slow_disk(48).path / "file", size)
    volume = Volume(lab, file.parent, nodes=3, lend="16M").start()
    first, second, _ = volume.nodes
    paths = volume.paths("file")
    wait_until(lambda: not first.ctl("warm", paths[0], check=False).returncode, "it to be warm")
    for _ in range(4):
        drop_cache(paths[1])
        lab.read(paths[1], pattern="shuffle", block=65536)

    wait_until(lambda: all(node.count("borrower.pooled_pages") * PAGE == size
                           for node in volume.nodes), "every mount to count the volume")
    assert "24.0 MiB" in second.ctl("stats").stdout
    metrics = [line.rpartition(" ") for line in second.ctl("metrics").stdout.splitlines()]
    for name in "lendfs_pooled_bytes{", "lendfs_volume_pooled_bytes{":
        assert {float(value) for series, _, value in metrics if series.startswith(name)} == {size}
    total = first.ctl("stats", "--cluster").stdout.splitlines()[-1]
    assert total.startswith("TOTAL") and "24.0 MiB" in total

    # The second node has only ever hit, and the first has read nothing.
    for node, flags in (second, []), (first, ["--cluster"]):
        curve = live_curve(node, "--at=4M,48M", *flags)
        small, large = (point["miss_ratio"] for point in curve["curve"])
        assert small > 0.6 and large < 0.1
        assert curve["working_set_pages"] * PAGE == pytest.approx(size, rel=0.25)


def test_mrc_cluster_needs_a_volume(lab):
    node = lab.node("node")
    node.mount(lab.folder("data"))
    done = node.ctl("mrc", "--cluster", check=False)
    assert done.returncode == 1 and "no volume" in done.stderr
