"""What a node without the secret, or a lender with it, can learn from or do to real daemons."""

import contextlib
import os
import random
import socket
import struct
from pathlib import Path

import pytest

from harness import MIB, PAGE, content, wait_until

pytestmark = pytest.mark.root

FILE_BYTES = 24 * MIB


def mount(lab, borrower, **options):
    """Returns a file behind the borrower's mount."""
    data = lab.slow_disk(48).path
    lab.make_file(data / "file", FILE_BYTES)
    return borrower.mount(data, at=lab.path / "mnt", filter="off", **options) / "file"


def read_until_hits(lab, borrower, file):
    load = lab.start_load(file, lab.cap(12), pattern="shuffle", block=8 * PAGE, threads=4,
                          seconds=600)
    wait_until(lambda: borrower.count("reads.peer_hits") > 500, "hits")
    load.stop()


def test_wrong_secret_is_refused_and_nothing_is_stored(lab):
    borrower, lender = lab.nodes("a", "b")
    lender.secret = lab.path / "other-secret"
    lender.secret.touch(0o600)
    lender.secret.write_text(os.urandom(16).hex())
    lender.lend("64M")
    file = mount(lab, borrower)
    borrower.wait_for(lender, state="refused")
    lender.wait_for(borrower, state="refused")
    assert "secret" in borrower.peer(lender)["cause"]

    lab.read(file, lab.cap(12), pattern="shuffle", passes=2, block=64 * 1024)
    assert borrower.count("reads.peer_hits") == 0
    assert lender.count("lender.stored") == 0
    wait_until(lambda: lender.count("net.refused") >= 3, "several attempts")
    assert borrower.log().count("peer b is refused") == 1

    lender.stop()
    lender.secret = lab.secret
    lender.lend("64M")
    read_until_hits(lab, borrower, file)


def test_node_of_another_version_is_refused_and_both_ends_can_say_why(lab):
    node, other = lab.nodes("a", "b")

    def hello(magic):
        return struct.pack("<8sHH116x", magic, 2, 2)

    with socket.create_server((other.address, other.port)) as listener:
        listener.settimeout(30)
        node.lend("0")
        with listener.accept()[0] as connection:
            connection.recv(128, socket.MSG_WAITALL)
            connection.sendall(hello(b"lendfs!\n"))
            node.wait_for(other, state="refused")
            cause = node.peer(other)["cause"]
            assert "it speaks protocol version 2, and this node version" in cause
            assert cause in node.ctl("peers").stdout
            assert f"peer b is refused: {cause}" in node.log()

    with socket.create_connection((node.address, node.port)) as connection:
        connection.sendall(hello(b"lendfs?\n"))
        magic, version, again = struct.unpack("<8sHH116x", connection.recv(128, socket.MSG_WAITALL))
        assert magic == b"lendfs!\n" and version == again > 2
        wait_until(lambda: f"from {node.address}: it speaks protocol version 2" in node.log(),
                   "the refusal to be logged")


@pytest.mark.needs("prlimit")
def test_junk_and_idle_connections_lock_no_peer_out(lab):
    borrower, lender = lab.nodes("a", "b")
    # Fewer descriptors than there will be connections.
    lender.lend("64M", prefix=["prlimit", "--nofile=150"])
    dice = random.Random(1)
    with contextlib.ExitStack() as stack:
        for number in range(200):
            stranger = stack.enter_context(socket.create_connection((lender.address, lender.port)))
            words = [b"", b"lendfs?\n", dice.randbytes(5000), b"GET / HTTP/1.0\r\n\r\n"]
            stranger.sendall(words[number % len(words)])
        read_until_hits(lab, borrower, mount(lab, borrower))
    wait_until(lambda: lender.count("net.refused") == 200, "every stranger to be counted")


def anonymous_memory(pid):
    """A process's anonymous mappings, but for the terabytes that sanitizers reserve."""
    regions = []
    for line in Path(f"/proc/{pid}/smaps").read_text().splitlines():
        words = line.split()
        if not words[0].endswith(":"):
            start, end = (int(bound, 16) for bound in words[0].split("-"))
        elif words[0] == "Anonymous:" and words[1] != "0" and end - start <= 256 * MIB:
            regions.append((start, end))
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for start, end in regions:
            with contextlib.suppress(OSError):
                yield os.pread(memory.fileno(), end - start, start)


@pytest.mark.parametrize("encrypt", ["on", "off"])
def test_lender_holds_plain_text_only_without_encryption(lab, encrypt):
    borrower, lender = lab.nodes("a", "b")
    lender.lend("64M")
    file = mount(lab, borrower, encrypt=encrypt)
    borrower.wait_for(lender)
    load = lab.start_load(file, lab.cap(12), pattern="shuffle", seconds=600, block=64 * 1024)
    wait_until(lambda: borrower.pooled() > 0.75 * FILE_BYTES / PAGE, "most pages to be pooled")
    load.stop()

    samples = [content(file, offset + 1000, 32) for offset in range(0, FILE_BYTES, 2 * MIB)]
    found = {sample for region in anonymous_memory(lender.pid) for sample in samples
             if sample in region}
    assert bool(found) == (encrypt == "off")
