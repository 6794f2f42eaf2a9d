"""The default policy's hit ratios. Every run is seeded, so each figure is the same every time."""

import struct

import pytest

from harness.replay import replay

POOL = 1000
BEHIND_LOCAL_RAM = ("-l", POOL // 8, "-b", 16)
SETTINGS = pytest.mark.parametrize(
    "setting", [(), BEHIND_LOCAL_RAM, (*BEHIND_LOCAL_RAM, "-x")],
    ids=["alone", "non-inclusive", "exclusive"])
EPOCHS = pytest.mark.parametrize("epochs", ["loop", "shuffle", "files", "streams", "rescan"])


def auto(workload, *options):
    return replay(workload, POOL, "-q", *options)["auto"]


def test_the_baselines_are_exact(tmp_path):
    # The sequence of Belady's anomaly, in which four slots give 4, 6 and 6 hits, doubled.
    keys = [key * 1000 + copy for key in (1, 2, 3, 4, 1, 2, 5, 1, 2, 3, 4, 5) for copy in (0, 1)]
    (tmp_path / "trace").write_bytes(struct.pack(f">{len(keys)}I", *keys))
    hits = replay(tmp_path / "trace", 8)
    assert [round(hits[name] * 24 / 100) for name in ("lru", "keep", "optimum")] == [8, 12, 12]


@SETTINGS
@EPOCHS
def test_epochs_over_twice_the_pool_hit_by_the_fourth(epochs, setting):
    assert auto(epochs, *setting) >= 45


@SETTINGS
@EPOCHS
@pytest.mark.parametrize("before", ["shuffle", "streams", "zipf"])
def test_a_new_data_set_takes_over_within_four_epochs(before, epochs, setting):
    assert auto(f"{before}+{epochs}", *setting) >= 40


@SETTINGS
@pytest.mark.parametrize("workload", ["uniform", "sliding", "shifting", "twice"])
def test_lru_gains_little_where_it_is_best(workload, setting):
    hits = replay(workload, POOL, "-q", *setting)
    assert hits["auto"] >= hits["lru"] - 1


@SETTINGS
@pytest.mark.parametrize("workload", ["scan", "beside"])
def test_a_hot_set_survives_scans(workload, setting):
    assert auto(workload, *setting) >= 95


@pytest.mark.parametrize("local", [POOL // 8, POOL])
@pytest.mark.parametrize("workload", ["zipf", "exponential"])
def test_exclusive_adds_the_two_rams_up(workload, local):
    hits = replay(workload, POOL, "-q", "-x", "-l", local)  # with LRU, this is one LRU of both
    assert hits["auto"] >= hits["lru"]
    assert hits["auto"] >= auto(workload, "-l", local) - 1
