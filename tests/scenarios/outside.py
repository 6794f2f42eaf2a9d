"""A mount whose backing directory stays in reach, for the tests of changes made behind it."""

import ctypes
import tempfile
import time
from pathlib import Path

import pytest

from scenarios.stores import libc

AT_EMPTY_PATH, AT_STATX_FORCE_SYNC, STATX_SIZE = 0x1000, 0x2000, 0x200
SETTLING = 0.06  # seconds after which a file's stamp is trusted


@pytest.fixture(scope="module")
def node(module_lab, store):
    node = module_lab.node(f"node{len(module_lab.members)}")
    node.mount(store, at=module_lab.path / f"{store.name}-mount")
    yield node
    node.close()


@pytest.fixture
def sides(store, node):
    """One empty directory, through the mount and behind it."""
    behind = Path(tempfile.mkdtemp(dir=store))
    behind.chmod(0o755)
    return node.mountpoint / behind.name, behind


def settled_file(sides, data):
    """A file that is all in the kernel's cache, on both sides."""
    through, behind = (side / "f" for side in sides)
    behind.write_bytes(data)
    time.sleep(SETTLING)
    assert through.read_bytes() == data
    return through, behind


def stat_afresh(path):
    return libc.statx(-1, bytes(path), AT_STATX_FORCE_SYNC, STATX_SIZE,
                      ctypes.create_string_buffer(256))


def pages_read(node):
    return node.count("reads.pages")
