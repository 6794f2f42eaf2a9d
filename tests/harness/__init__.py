"""Real daemons, memory caps, slow disks and checked readers, for tests, benchmarks and the demo.

Start with `Lab`, which owns everything that it hands out. DEVELOPERS.md has an example.
"""

from .cap import Cap
from .disk import Reads, SlowDisk
from .lab import Lab
from .load import Load, Result, content, drop_cache, resident_pages
from .node import Node
from .relay import Relay
from .system import BUILD, GIB, IN_GUEST, KIB, MIB, PAGE, ROOT, Unavailable
from .system import is_mounted, program, wait_until, within_passes

__all__ = [
    "BUILD", "GIB", "IN_GUEST", "KIB", "MIB", "PAGE", "ROOT",
    "Cap", "Lab", "Load", "Node", "Reads", "Relay", "Result", "SlowDisk", "Unavailable",
    "content", "drop_cache", "is_mounted", "program", "resident_pages", "wait_until",
    "within_passes",
]
