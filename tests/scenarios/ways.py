"""What the scenarios about cached, direct and passed-through opens share."""

import collections
import contextlib
import os
import re

import pytest

from harness import MIB, wait_until

WAYS = "cached", "direct", "passthrough"

_RELEASE = tuple(int(part) for part in re.findall(r"\d+", os.uname().release)[:2])
HAS_DIRECT, HAS_PASSTHROUGH = _RELEASE >= (6, 6), _RELEASE >= (6, 9)
needs_direct = pytest.mark.skipif(not HAS_DIRECT, reason="direct opens need Linux 6.6")
needs_passthrough = pytest.mark.skipif(not HAS_PASSTHROUGH, reason="passthrough needs Linux 6.9")


@contextlib.contextmanager
def counting_opens(node):
    """Gives a counter, which at the end holds the opens that went each way meanwhile."""
    opens, before = collections.Counter(), node.stats()["opens"]
    yield opens
    after = node.stats()["opens"]
    opens.update({way: after[way] - before[way] for way in WAYS if after[way] > before[way]})


def await_release(node, *files):
    """RELEASE follows a close some time later. Then the daemon lets go of the store's file."""
    def is_open():
        for fd in os.scandir(f"/proc/{node.pid}/fd"):
            with contextlib.suppress(OSError):
                if os.path.basename(os.readlink(fd.path)) in [file.name for file in files]:
                    return True
        return False

    wait_until(lambda: not is_open(), "the files to be released")


def read_through(path, piece=MIB):
    with open(path, "rb", buffering=0) as file:
        return b"".join(iter(lambda: file.read(piece), b""))
