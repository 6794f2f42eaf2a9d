"""A slice of the simulation, and proof that its checks can fail."""

import json
import re
import subprocess

import pytest

from harness import mutant, program

SEEDS = 200


def run(sim, *arguments):
    return subprocess.run([sim, *map(str, arguments)], capture_output=True, text=True, check=False)


def test_a_slice_of_seeds_passes_and_reaches_every_path():
    result = run(program("sim"), 1, SEEDS)
    assert result.returncode == 0, result.stderr
    totals = json.loads(result.stdout)
    assert all(totals.values()), totals
    assert totals.keys() >= {
        "reads.peer_hits", "gets.missed", "gets.failed", "gets.rejected", "gets.bypassed",
        "gets.one_sided", "puts.filtered", "puts.dropped", "puts.declined", "puts.moved",
        "capture.retrieved", "capture.lost", "volume.hits", "volume.awaited", "coherence.probes",
        "coherence.chowns", "coherence.early_ends", "coherence.repairs"}


@pytest.mark.parametrize("seed", [
    pytest.param(9684, id="an_append_blocks_a_probe"),
    pytest.param(34953, id="a_probe_overtakes_an_append_past_a_padded_page"),
    pytest.param(54190, id="an_append_overtakes_a_probes_zeroing"),
    pytest.param(4497, id="a_removed_class_gives_up_its_minimum")])
def test_a_rare_race_passes(seed):
    result = run(program("sim"), seed, 1)
    assert result.returncode == 0, result.stderr


def test_a_seed_replays_alone_as_it_ran_among_others():
    def digest(first, count):
        return int(json.loads(run(program("sim"), first, count).stdout)["digest"], 16)

    assert sum(digest(seed, 1) for seed in range(1, 9)) % 2**64 == digest(1, 8)


@pytest.fixture(scope="module")
def workshop(tmp_path_factory):
    return tmp_path_factory.mktemp("mutants")


@pytest.mark.needs("make", "cc")
@pytest.mark.parametrize("name, complaint", [
    ("no_hash_check", "wrong bytes"), ("no_invalidation", "wrong bytes"),
    ("no_spoiling", "wrong bytes"), ("no_freeing", "leak"), ("no_recovery", "no recovery"),
    ("no_vouching", "wrong bytes"), ("no_padding_rule", "wrong"), ("no_end_check", "wrong"),
    ("no_repair", "wrong bytes"), ("no_settling", "wrong bytes"), ("no_probing", "wrong")])
def test_the_simulation_fails_without_a_safeguard(workshop, name, complaint):
    sim = mutant.build(name, workshop, "sim") / "sim"
    result = run(sim, 1, 10 * SEEDS)  # it stops at the first failure, and some races are rare
    assert result.returncode == 1 and result.stderr.startswith(complaint), result.stderr
    seed = re.search(r"seed (\d+) failed", result.stderr)[1]
    assert run(sim, seed).stderr == result.stderr
