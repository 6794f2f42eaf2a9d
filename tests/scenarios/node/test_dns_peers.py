"""Entries of [peers] that are DNS names. Each daemon has the test's own /etc/hosts, and no DNS."""

import json
import time
from pathlib import Path

import pytest

from harness import MIB, Node, program, wait_until

pytestmark = [pytest.mark.root, pytest.mark.needs("unshare")]


class Pod(Node):
    """It is told no name, unless by an option."""

    def write_config(self):
        self.config.write_text(f"[peers]\n{self.entries}\n[node]\nsecret_file = {self.secret}\n"
                               f"control = {self.control}\nlend = 0\n")
        return self.config


class Zone:
    def __init__(self, lab):
        self.lab, self.port = lab, lab.port()
        self.hosts, switch = lab.path / "hosts", lab.path / "nsswitch.conf"
        switch.write_text("hosts: files\n")
        self.prefix = ["unshare", "--mount", "--propagation=private", "sh", "-ec",
                       f'mount --bind {self.hosts} /etc/hosts\n'
                       f'mount --bind {switch} /etc/nsswitch.conf\n'
                       'RESOLV_MULTI=on exec "$@"', "sh"]

    def publish(self, *addresses):
        self.hosts.write_text("".join(f"{address} pool.test\n" for address in addresses))

    def pod(self, name):
        pod = Pod(self.lab, name, "")
        pod.entries = f"pool = pool.test:{self.port}"
        self.lab.members.append(pod)
        return pod

    def lender(self, address, **options):
        return self.pod(address).lend("32M", None, self.prefix, listen=f"{address}:{self.port}",
                                      **options)

    def client(self, source, **options):
        """A mount that is not listed. It shows only in the daemon's namespace."""
        pod, at = self.pod("client"), self.lab.folder("mount")
        pod._start([source, at], None, self.prefix, {"name": "client", **options})
        return pod, Path(f"/proc/{pod.pid}/root{at}")


def wait_to_see(node, *names):
    wait_until(lambda: sorted((peer["name"], peer["state"]) for peer in node.stats()["peers"])
               == [(name, "up") for name in names], f"{node.name} to see {names}")


@pytest.mark.threads
def test_a_name_grows_from_one_node_to_many_and_shrinks(lab):
    zone = Zone(lab)
    zone.publish("127.0.0.2")
    first = zone.lender("127.0.0.2")
    file = lab.make_file(lab.slow_disk(32).path / "file", MIB)
    time.sleep(0.1)  # what is read within a clock tick of a change is rightly not kept
    client, mount = zone.client(file.parent)
    wait_to_see(client, "pool")
    wait_to_see(first)
    warm = ["nsenter", f"--mount=/proc/{client.pid}/ns/mnt", program("lendfsctl"), "warm",
            lab.path / "mount" / "file"]
    wait_until(lambda: lab.run(warm, check=False).returncode == 0, "the file to be warm")

    second = zone.lender("127.0.0.3")  # before it is published
    zone.publish("127.0.0.3", "127.0.0.2", "::1")
    wait_to_see(first, "pool@127.0.0.3")
    wait_to_see(second, "pool@127.0.0.2")
    wait_to_see(client, "pool@127.0.0.2", "pool@127.0.0.3")
    lab.read(mount / "file")
    assert client.stats()["peers"][0]["hits"] > 0
    assert client.stats()["peers"][0]["pages"] == 256

    zone.publish()
    (outcome,) = json.loads(first.ctl("reload", "--json").stdout)["daemons"]
    assert (outcome["peers"], outcome["needs_restart"]) == (1, [])
    zone.publish("127.0.0.3")
    client.ctl("reload")
    wait_to_see(client, "pool")
    assert client.stats()["peers"][0]["pages"] == 0


@pytest.mark.parametrize("addresses", [("127.0.0.2", "::1"), ("127.0.0.2", "127.0.0.3"),
                                       [f"127.0.0.{i}" for i in range(2, 8)]],
                         ids=["dual-stack", "two-homed", "six-homed"])
def test_one_node_with_several_addresses_is_counted_once(lab, addresses):
    zone = Zone(lab)
    zone.publish(*addresses)
    host = zone.pod("host").lend("8M", None, zone.prefix)
    assert (host.stats()["node"], host.stats()["peers"]) == ("pool", [])
    client, _ = zone.client(lab.folder("source"))
    wait_to_see(client, "pool")


def test_a_node_that_drops_out_of_the_name_keeps_its_peers_and_drains_alone(lab):
    zone = Zone(lab)
    zone.publish("127.0.0.2", "127.0.0.3", "127.0.0.4")
    leaver, *others = (zone.lender(f"127.0.0.{i}") for i in (2, 3, 4))
    zone.publish("127.0.0.3", "127.0.0.4")
    leaver.ctl("reload")
    wait_to_see(leaver, "pool@127.0.0.3", "pool@127.0.0.4")
    assert "has left" not in leaver.log()

    leaver.ctl("drain")  # all three are named after this machine
    assert [node.stats()["lender"]["draining"] for node in (leaver, *others)] == [1, 0, 0]


def test_a_node_with_an_entry_of_its_own_is_not_counted_again(lab):
    zone = Zone(lab)
    zone.publish("127.0.0.2", "127.0.0.3")
    first, _ = zone.lender("127.0.0.2"), zone.lender("127.0.0.3")
    first.entries += f"\nbig = 127.0.0.3:{zone.port}"
    first.write_config()
    first.ctl("reload")
    wait_to_see(first, "big")
    assert "pool@127.0.0.3 is now listed as big" in first.log()


def test_doctor_tries_each_node_of_a_name(lab):
    zone = Zone(lab)
    zone.publish("127.0.0.2", "127.0.0.3", "127.0.0.4")
    lender, _ = zone.lender("127.0.0.2"), zone.lender("127.0.0.3")
    client, _ = zone.client(lab.folder("source"))
    wait_until(lambda: len(client.stats()["peers"]) == 3, "the client to know the nodes")
    for pod in client, lender:
        done = lab.run([*zone.prefix, program("lendfsctl"), "-s", pod.control, "doctor", "--json"],
                       check=False)
        assert {found["peer"]: found["status"] == "fault"
                for found in json.loads(done.stdout)["findings"] if "peer" in found} == {
            "pool@127.0.0.2": False, "pool@127.0.0.3": False, "pool@127.0.0.4": True}
        assert ("does not listen" in done.stdout) == (pod is client)
