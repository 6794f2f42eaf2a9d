"""Shared volumes on simulated clusters. The figures are the same on every run."""

import pytest

from harness.swarm import swarm


@pytest.mark.parametrize("story, nodes", [("cold", 16), ("shuffled", 16), ("cold", 100)])
def test_cold_nodes_read_one_copy_between_them(story, nodes):
    assert swarm(story, nodes)["copies"] == 1


def test_links_open_on_demand_and_replicas_share_the_load():
    figures = swarm("shuffled", 80)
    assert 1 <= figures["copies"] <= 1.1
    assert figures["connections"] < 2 * 79  # half of all that there could be
    assert figures["from_replicas"] > 0.3
    assert figures["longest_read_ms"] < 100  # no lease runs out while the weights are learnt


def test_homes_fill_by_their_weights():
    figures = swarm("spread", 20)
    assert figures["pooled"] == 1 and 1 < figures["fullest_home"] <= 1.3


def test_a_dead_home_costs_its_share_of_the_hits_once():
    assert swarm("kill", 8) == {"killed": pytest.approx(1 / 8, abs=0.02), "afterwards": 0}


def test_a_new_home_a_drain_a_resume_and_a_remount_cost_nothing():
    ninth = pytest.approx(1 / 9, abs=0.02)
    assert swarm("churn", 8) == {
        "cold": 1, "on_another_node": 0, "on_a_node_that_no_one_lists": 0, "added": 0,
        "remounted": 0, "drained": 0, "left_after_drain": 0, "back_after_resume": ninth}


def test_another_list_or_secret_costs_only_misses():
    assert swarm("views", 8) == {
        "other_list": pytest.approx(1 / 8, abs=0.02), "first_list_again": 0, "other_secret": 1,
        "rejected": 1, "healed": 0}


def test_dead_holders_and_frozen_or_slow_homes_cost_a_bounded_time():
    figures = swarm("trouble", 8)
    assert figures["dead_holder_copies"] == 1 and 500 < figures["dead_holder_ms"] < 700
    for state in ("frozen", "slow"):
        assert figures[state] == pytest.approx(1 / 8, abs=0.02)
        assert figures[f"{state}_ms"] < 500  # the store alone would take 2,000
    assert figures["long_frozen_copies"] == 1 and figures["recovered"] == 0


def test_duplicates_go_first_and_evict_finds_them():
    figures = swarm("hot", 24)
    assert figures["duplicates"] > 0.5 and figures["left_after_evict"] == 0
    assert figures["only_copies_when_short"] == 1 and figures["duplicates_when_short"] == 0


def test_a_scan_through_a_full_pool_is_read_once_and_displaces_no_hit():
    figures = swarm("full", 4)
    assert figures["scan_copies"] <= 1.1 and figures["displaced"] <= 0.02
    assert figures["next_data_pass_3"] <= 0.2


def test_nodes_that_scan_a_full_pool_some_way_apart_still_share():
    figures = swarm("streams", 4)
    assert figures["scan_copies"] <= 1.1 and figures["displaced"] <= 0.025


def test_nodes_that_read_together_into_a_pool_full_of_hits_share_one_copy():
    figures = swarm("packed", 4)
    for files in "large_files", "small_files":
        assert figures[files] <= 1.05 and figures[f"missed_after_{files}"] <= 0.15
    assert figures["own_orders"] <= 1.4


def test_homes_with_no_memory_to_lend_are_passed_over_until_they_have_some():
    assert swarm("needy", 8) == {"copies": 1, "missed_while_short": 0, "wanted": 1,
                                 "wanted_when_idle": 0, "back": pytest.approx(2 / 8, abs=0.02)}


def test_a_drain_with_nowhere_to_go_offers_each_extent_once():
    figures = swarm("stuck", 4)
    assert figures["left"] == 1 and figures["drain_ms"] < 10


def test_streams_pass_the_pool_by_while_the_store_is_faster_and_no_other_node_reads_it():
    assert swarm("aside", 3) == {
        "put_alone": pytest.approx(0, abs=1 / 16), "helps_alone": 0, "put_by_the_next_node": 1,
        "helps_much_later": 0, "helps_once_both_open_files": 2,
        "helps_once_the_store_slows": 1, "put_then": 1, "helps_after_a_hiccup": 1,
        "helps_while_no_home_answers": 0}
