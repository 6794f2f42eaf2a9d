"""The live curve, beside the shipped policies at full size on the same seeded reads."""

import pytest

from harness.replay import replay

POOL = 8192


def error(workload, policy="auto", *options):
    ratios = replay(workload, POOL, "-l", POOL // 8, "-b", 32, "-f", policy, *options)
    return abs(ratios["forecast"] - ratios["miss_ratio"])


@pytest.mark.parametrize("workload", ["loop", "shuffle", "files", "rescan", "uniform", "zipf"])
def test_the_forecast_holds_between_its_sizes(workload):
    assert error(workload, "auto", "-a", 11000) <= 0.04


@pytest.mark.parametrize("workload", ["shuffle", "uniform"])
def test_an_exclusive_pool_is_forecast_without_the_pages_in_local_ram(workload):
    assert error(workload, "auto", "-x", "-l", POOL // 2) <= 0.04


@pytest.mark.parametrize("policy", ["lru", "mru", "random"])
def test_a_fixed_policy_is_forecast_as_itself(policy):
    assert error("shuffle", policy, "-a", 12000) <= 0.04
