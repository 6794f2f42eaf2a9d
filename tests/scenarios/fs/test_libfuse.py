"""What differs between releases of libfuse. `make try-libfuse` runs this against each."""

import os
import re
from pathlib import Path

import pytest

from harness import MIB, PAGE
from harness.system import MOST_PASSES, PATIENCE
from scenarios.stores import opened


@pytest.fixture
def node(lab):
    """A mount, on the release that was asked for and not silently on the system's."""
    node = lab.node("a")
    # From 3.18 on, this would have libfuse serve requests on threads of its own.
    node.mount(lab.folder("data"), at=lab.path / "mount", prefix=["env", "FUSE_URING_ENABLE=1"])
    if "LENDFS_LIBFUSE" in os.environ:
        loaded = re.search(r"libfuse3\.so\.(\S+)", Path(f"/proc/{node.pid}/maps").read_text())
        assert f"{loaded[1]}.".startswith(os.environ["LENDFS_LIBFUSE"] + ".")
    return node


def test_the_largest_requests_pass_whole(lab, node):
    data = os.urandom(4 * MIB + PAGE + 1)
    (node.mountpoint / "written").write_bytes(data)
    assert (lab.path / "data/written").read_bytes() == data
    (lab.path / "data/read").write_bytes(data)
    assert (node.mountpoint / "read").read_bytes() == data


def test_a_write_leaves_the_other_pages_cached(lab, node):
    (lab.path / "data/f").write_bytes(bytes(MIB))
    with opened(node.mountpoint / "f", os.O_RDWR) as fd:
        for _ in range(3):  # the machine may take idle pages at any time, but not every time
            os.pread(fd, MIB, 0)
            before = node.count("reads.pages")
            os.pwrite(fd, b"x" * PAGE, 0)
            os.fstat(fd)
            assert os.pread(fd, MIB, 0) == b"x" * PAGE + bytes(MIB - PAGE)
            if node.count("reads.pages") - before < MIB // PAGE // 2:
                return
    pytest.fail("each write emptied the file's cache")


def test_a_file_without_a_name(node):
    if tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (6, 1):
        pytest.skip("FUSE has O_TMPFILE from Linux 6.1 on")
    with opened(node.mountpoint, os.O_TMPFILE | os.O_RDWR) as fd:
        os.write(fd, b"nameless")
        assert (os.pread(fd, 100, 0), os.listdir(node.mountpoint)) == (b"nameless", [])


def test_asking_for_the_birth_time_gets_an_answer(lab, node):
    (lab.path / "data/f").write_text("12345")
    done = lab.run(["stat", "--format=%s %W", node.mountpoint / "f"], timeout=PATIENCE)
    assert done.stdout.split()[0] == "5"


def test_a_copy_in_the_kernel(lab, node):
    (lab.path / "data/f").write_text("12345")
    with opened(node.mountpoint / "f") as source, opened(node.mountpoint / "copy") as copy:
        assert os.copy_file_range(source, copy, 5) == 5
    assert (lab.path / "data/copy").read_text() == "12345"


def test_an_attribute_keeps_its_whole_name(lab, node):
    (node.mountpoint / "f").touch()
    os.setxattr(node.mountpoint / "f", "user.a-long-name", b"value")
    assert os.getxattr(lab.path / "data/f", "user.a-long-name") == b"value"


def test_the_pool_serves_the_right_bytes(lab):
    borrower, lender = lab.nodes("borrower", "lender")
    file, cap = lab.make_file(lab.slow_disk(48).path / "f", 24 * MIB), lab.cap(12)
    lender.lend("64M")
    borrower.mount(file.parent, filter="off", strategy="exclusive")
    borrower.wait_for(lender)
    for _ in range(MOST_PASSES):
        lab.read(file, cap, pattern="shuffle", block=16 * PAGE, threads=4)
        if borrower.count("reads.peer_hits") and borrower.count("capture.retrieved"):
            return
    pytest.fail(f"nothing came back from the kernel or the lender: {borrower.stats()}")
