"""Reloading, losing and draining lenders, replacing the secret, and several mounts on a node."""

import json
import os
import signal

import pytest

from harness import KIB, MIB, PAGE, drop_cache, is_mounted, program, wait_until, within_passes
from harness.cluster import Cluster, reload
from harness.network import Network

both_kinds = pytest.mark.parametrize("volume", [None, "data"], ids=["private", "shared"])


def names(node):
    return [peer["name"] for peer in node.stats()["peers"]]


def ctl(lab, *words, check=True):
    return lab.run([program("lendfsctl"), *words], check=check, timeout=60)


def write_secret(path, text):
    path.touch(0o600)
    path.write_text(text)


@pytest.mark.threads
def test_reload_and_sighup_change_the_peers_and_each_change_is_logged_once(lab):
    a, b = lab.nodes("a", "b")
    a.lend("8M"), b.lend("8M")
    a.wait_for(b)
    c = lab.node("c").lend("8M")
    lab.members.remove(b)
    a.write_config()
    lab.members.append(b)
    (outcome,) = json.loads(a.ctl("reload", "--json").stdout)["daemons"]
    assert (outcome["added"], outcome["removed"], outcome["needs_restart"]) == (["c"], ["b"], [])
    assert names(a) == ["c"]
    a.wait_for(c)

    a.write_config()
    os.kill(a.pid, signal.SIGHUP)
    wait_until(lambda: names(a) == ["b", "c"], "b to take the vacant place")
    a.wait_for(b)
    c.kill()
    a.wait_for(c, state="down")
    wait_until(lambda: "nothing listens" in a.peer(c)["cause"], "a further attempt")
    for words in "b has left", "b has joined", "c has joined", "c is up", "c is down: 127.0.0.1:":
        assert a.log().count(f"peer {words}") == 1, words


def test_a_bad_file_or_secret_changes_nothing(lab):
    a, _ = lab.nodes("a", "b")
    a.lend("8M")
    lab.node("c")
    a.extra_config = "lend_memry = lazy"
    line = a.write_config().read_text().splitlines().index(a.extra_config) + 1
    done = a.ctl("reload", check=False)
    assert done.returncode == 1 and done.stderr.startswith(f"{a.config}:{line}: unknown key")
    assert f"not reloaded: {a.config}:{line}:" in a.log()

    a.extra_config = ""
    a.write_config()
    lab.secret.write_text("short")
    done = a.ctl("reload", "--json", check=False)
    assert done.returncode == 1 and "too short" in json.loads(done.stdout)["daemons"][0]["cause"]
    a.config.unlink()
    assert "cannot read the config file" in a.ctl("reload", check=False).stderr
    assert names(a) == ["b"]


@pytest.mark.root
def test_a_relative_config_under_the_mount_is_read_again_through_its_link(lab):
    a, data = lab.node("a"), lab.folder("data")
    a.config = data / "first.conf"
    (data / "lendfs.conf").symlink_to(a.write_config().name)
    daemon = lab.spawn([program("lendfs"), "-f", "-c", "lendfs.conf", data], cwd=data)
    wait_until(lambda: is_mounted(data) and a.ctl("stats", check=False).returncode == 0)
    lab.node("b")
    a.config = data / "second.conf"
    (data / "lendfs.conf").unlink()
    (data / "lendfs.conf").symlink_to(a.write_config().name)
    assert "added: b" in a.ctl("reload").stdout
    daemon.terminate()
    assert daemon.wait(60) == 0


def test_lend_changes_at_once_and_other_keys_are_named(lab):
    node = lab.node("a")
    node.extra_config = "lend = 64M"
    node.mount(lab.folder("data"))

    def reload_with(text):
        node.extra_config = text
        node.write_config()
        (outcome,) = json.loads(node.ctl("reload", "--json").stdout)["daemons"]
        return outcome["changed"], outcome["needs_restart"]

    assert reload_with("lend = 16M\ntransport = tcp") == (["lend"], ["transport"])
    wait_until(lambda: node.count("lender.budget_bytes") == 16 * MIB, "the smaller budget")
    assert reload_with("lend = 128M") == ([], ["lend"])
    assert "until a restart: lend" in node.ctl("reload").stdout
    assert node.count("lender.limit_bytes") == 16 * MIB
    assert reload_with("lend = 64M") == (["lend"], [])
    wait_until(lambda: node.count("lender.budget_bytes") == 64 * MIB, "the first budget")


def test_a_mount_with_no_peers_joins_a_cluster(lab):
    a, b = lab.nodes("a", "b")
    b.lend("8M")
    members, lab.members = lab.members, []
    try:
        a.mount(lab.folder("data"), lend="8M")
    finally:
        lab.members = members
    assert a.stats()["listen"] is None
    a.write_config()
    (outcome,) = json.loads(a.ctl("reload", "--json").stdout)["daemons"]
    assert (outcome["changed"], outcome["needs_restart"]) == (["listen"], [])
    a.wait_for(b)
    b.wait_for(a)


@pytest.mark.root
@both_kinds
def test_a_change_of_lenders_costs_only_the_pages_concerned(lab, volume):
    cluster = Cluster(lab, lenders=8, file=32 if volume else 8, lend=16, volume=volume)
    slack = cluster.pages // 50
    cluster.warm()

    ninth = cluster.add_lender()
    assert cluster.losses() <= slack
    if volume:
        moved = cluster.reader.count("volume.moved")
        assert 0 < moved < cluster.pages / 3
        wait_until(lambda: abs(ninth.count("lender.pages") - moved) <= slack, "its share")
    cluster.warm()

    drained = cluster.fullest()
    done = json.loads(drained.ctl("drain", "--json").stdout)
    assert done["state"] == "drained" and done["moved_pages"] > 0
    assert drained.count("lender.bytes") == 0
    drained.stop()
    assert cluster.losses() <= slack

    victim = cluster.fullest()
    held = victim.count("lender.pages")
    victim.kill()
    assert 0 < cluster.misses() <= held + cluster.pages // 4


@pytest.mark.root
@pytest.mark.threads
def test_a_drain_drops_nothing_that_does_not_fit_and_can_be_undone(lab):
    cluster = Cluster(lab, lenders=1, file=4, lend=16)
    (lender,) = cluster.lenders
    cluster.warm()
    done = lender.ctl("drain", "--timeout", "0.2", check=False)
    assert done.returncode == 1 and "timed out" in done.stderr and "of reader" in done.stdout
    assert lender.stats()["lender"]["draining"]
    assert cluster.losses() <= cluster.pages // 50

    lender.ctl("resume")
    wait_until(lambda: cluster.reader.peer(lender)["room_bytes"], "room again")
    assert lender.count("lender.pages") == cluster.pages
    assert lender.ctl("drain", "--timeout", "soon", check=False).returncode == 2


@pytest.mark.root
@pytest.mark.threads
@both_kinds
def test_reads_stay_right_while_the_list_churns(lab, volume):
    cluster = Cluster(lab, lenders=4, file=8, lend=16, volume=volume)
    cluster.warm()
    load = lab.start_load(cluster.file, lab.cap(4), pattern="random", threads=3, seconds=600)
    wait_until(lambda: cluster.reader.count("reads.peer_hits"), "the reads to begin")
    everyone = lab.members
    try:
        for turn in range(12):
            lab.members = [cluster.reader, *cluster.lenders[turn % 4:][:turn % 3]]
            reload(cluster.reader)
            cluster.reader.wait_for(*lab.members[1:])
    finally:
        lab.members = everyone
    assert load.stop().ops > 0
    assert cluster.reader.count("gets.rejected") == 0


@pytest.mark.root
def test_nodes_with_different_views_cost_each_other_misses_only(lab):
    cluster = Cluster(lab, lenders=4, file=16, lend=32, volume="data")
    cluster.warm()
    other = lab.node("other")
    lab.members.remove(cluster.lenders[0])
    file = lab.path / "other" / "file"
    other.mount(cluster.disk.path, file.parent, volume="data")
    lab.members.append(cluster.lenders[0])
    other.wait_for(*cluster.lenders[1:])
    hidden = cluster.lenders[0].count("lender.pages")
    with cluster.disk.counting() as reads:
        lab.read(file, pattern="shuffle", block=16 * KIB)
    assert hidden <= reads.pages <= hidden + cluster.pages // 20 + other.passed_over()

    lab.write(file, 16 * MIB, seed=1, block=MIB)
    lab.read(cluster.file, seed=1)


@pytest.mark.threads
def test_the_secret_is_replaced_node_by_node(lab):
    a, b, stale = lab.nodes("a", "b", "stale")
    old, new = lab.secret.read_text(), "the new secret of this cluster"
    for node in a, b:
        node.secret = lab.path / f"{node.name}.secret"
        write_secret(node.secret, old)
        node.lend("8M")
    a.wait_for(b), b.wait_for(a)

    for node in a, b:
        write_secret(node.secret.with_suffix(".secret.accepted"), old)
        write_secret(node.secret, new)
        assert "second secret" in node.ctl("reload").stdout
        if node is a:  # one that knows only the old secret connects both ways
            stale.lend("8M").wait_for(a)
            a.wait_for(stale)
    assert "peer b is down" not in a.log().partition("peer b is up")[2]

    for node in a, b:
        node.secret.with_suffix(".secret.accepted").unlink()
        node.ctl("reload")
        node.wait_for(stale, state="refused")
        stale.wait_for(node, state="refused")
    a.wait_for(b), b.wait_for(a)


def test_a_secret_that_was_overwritten_and_then_accepted_can_be_withdrawn_at_once(lab):
    a, stale = lab.nodes("a", "stale")
    a.secret, accepted = lab.path / "a.secret", lab.path / "a.secret.accepted"
    write_secret(a.secret, lab.secret.read_text())
    a.lend("8M"), stale.lend("8M")
    a.wait_for(stale), stale.wait_for(a)

    write_secret(a.secret, "the new secret of this cluster")
    a.ctl("reload")
    write_secret(accepted, lab.secret.read_text())
    a.ctl("reload")
    accepted.unlink()
    a.ctl("reload")
    a.wait_for(stale, state="refused"), stale.wait_for(a, state="refused")


@pytest.mark.root
def test_a_secret_that_is_replaced_outright_keeps_links_and_shared_pages(lab):
    cluster = Cluster(lab, lenders=1, file=2, lend=8, volume="data")
    cluster.warm()
    lab.secret.write_text("the new secret of this cluster")
    for node in lab.members:
        node.ctl("reload")
        assert cluster.losses() <= cluster.pages // 50

    cluster.reader.stop()  # and so forgets the old one: its pages are read once more, and replaced
    cluster.mount()
    assert cluster.misses() >= cluster.pages
    within_passes(lambda: cluster.losses() <= 0, "pages under the new secret")


@pytest.mark.root
@pytest.mark.threads
def test_a_second_mount_shares_the_lender_and_then_takes_it_over(lab):
    a, b = lab.nodes("a", "b")
    disk, pages = lab.slow_disk(48), 8 * MIB // PAGE
    lab.make_file(disk.path / "file", 8 * MIB)
    b.lend("32M")
    a.extra_config = "lend = 32M\n[cache]\nvolume = data"
    first, second = a.mount(disk.path, lab.path / "first"), lab.folder("second")
    daemon = lab.spawn([program("lendfs"), "-f", "-c", a.config, disk.path, second])
    a.wait_for(b)
    wait_until(lambda: is_mounted(second), "the second mount")

    def stats():
        return json.loads(ctl(lab, "stats", "--json", second).stdout)

    wait_until(lambda: ctl(lab, "warm", first / "file", check=False).returncode == 0, "warming")
    wait_until(lambda: stats()["borrower"]["own_lender"]["state"] == "up"
               and stats()["peers"][0]["state"] == "up", "the second mount's links")
    assert 0 < a.count("lender.pages") < pages and stats()["lender"]["limit_bytes"] == 0
    with disk.counting() as reads:
        lab.read(second / "file", pattern="shuffle", block=16 * KIB)
    gets = stats()["gets"]
    assert reads.pages <= pages // 50 + min(gets["bypassed"] + gets["failed"], pages // 2)
    assert len(json.loads(ctl(lab, "reload", "--json").stdout)["daemons"]) == 3
    assert "not all one node's" in ctl(lab, "drain", check=False).stderr
    assert json.loads(ctl(lab, "drain", "--json", second).stdout)["moved_pages"] > 0

    a.stop()
    wait_until(lambda: stats()["lender"]["limit_bytes"] == 32 * MIB, "the takeover")
    assert a.stats()["pid"] == daemon.pid and stats()["lender"]["draining"]
    a.ctl("resume")
    b.wait_for(a)

    def stored():
        drop_cache(second / "file")
        lab.read(second / "file")
        return a.count("lender.pages")

    wait_until(stored, "pages at the new lender")
    daemon.terminate()
    assert daemon.wait(60) == 0


def test_a_drain_that_does_not_reach_the_node_s_lender_says_so(lab):
    a, second = lab.node("a").lend("8M"), lab.folder("second")
    apart = {**os.environ, "LENDFS_RUNTIME_DIR": str(lab.path / "apart")}
    lab.spawn([program("lendfs"), "-f", "-c", a.config, second], env=apart)

    def run(*words):
        return lab.run([program("lendfsctl"), *words], check=False, env=apart)

    wait_until(lambda: (done := run("stats", "--json")).returncode == 0
               and json.loads(done.stdout)["borrower"]["own_lender"]["state"] == "up", "its link")
    for command in "drain", "resume":
        done = run(command)
        assert done.returncode == 1 and "another daemon" in done.stderr


@pytest.mark.root
@pytest.mark.rdma
def test_the_port_is_taken_over_for_rdma_too(lab, rdma_addresses):
    a, b = lab.node("a", rdma_addresses[0]), lab.node("b", rdma_addresses[1])
    a.extra_config = b.extra_config = "transport = rdma"
    a.lend("8M"), b.lend("8M")
    second = lab.folder("second")
    daemon = lab.spawn([program("lendfs"), "-f", "-c", a.config, second])
    wait_until(lambda: is_mounted(second), "the second mount")

    def own_link():
        done = ctl(lab, "stats", "--json", second, check=False)
        stats = None if done.returncode else json.loads(done.stdout)
        return stats and stats["borrower"]["own_lender"]["transport"]

    wait_until(lambda: own_link() == "rdma", "the link to the first daemon")
    a.stop()
    wait_until(a.control.exists, "the takeover")
    wait_until(lambda: own_link() == b.peer(a)["transport"] == "rdma", "links to the second")
    daemon.terminate()
    assert daemon.wait(60) == 0


@pytest.mark.root
def test_a_partition_and_its_healing(lab):
    network, source = Network(lab, 4), lab.slow_disk(32).path
    lab.make_file(source / "file", 6 * MIB)
    network.mount_all(source, "16M", "data")
    network.wait_until_whole()

    def hits():
        network.read_everywhere("file", seed)
        return sum(peer["hits"] for peer in network.nodes[0].stats()["peers"]
                   if peer["name"] in ("n1", "n3"))

    seed = 0
    wait_until(hits, "hits across the trunk")
    network.partition()
    before = hits()
    assert network.nodes[0].count("gets.failed") > 0
    seed = 1
    lab.write(lab.path / "n1" / "file", 6 * MIB, seed=seed)
    assert hits() == before
    network.heal()
    wait_until(lambda: hits() > before, "hits across the trunk again")
    for node in network.nodes:  # while there are routers, or each would wait out its last calls
        node.stop()
