"""Miss-ratio curves: a daemon's, and the public traces to make them from."""

import array
import json
import lzma
import sys
from typing import Any, Iterable

from .node import Node
from .replay import TRACES

# An LRU cache's misses at each size. harness/replay.py says whose traces these are.
PUBLISHED_MISSES = {
    "web07": {500: 41_425, 2000: 33_873, 8000: 25_180},
    "web12": {500: 42_278, 2000: 26_236, 8000: 15_420},
    "orm-busy": {500: 1_535_794, 2000: 930_459, 8000: 587_898},
}


def public_traces(names: Iterable[str]) -> dict[str, str]:
    """Those that are there, with a page number on each line."""
    traces = {}
    for name in names:
        packed = TRACES / f"{name}.trace.xz"
        if packed.exists():
            keys = array.array("I", lzma.decompress(packed.read_bytes()))
            if sys.byteorder == "little":
                keys.byteswap()
            traces[name] = "\n".join(map(str, keys))
    return traces


def live_curve(node: Node, *options: str) -> dict[str, Any]:
    report: dict[str, Any] = json.loads(node.ctl("mrc", "--json", *options).stdout)
    return report


def forecast(node: Node, size: str, *options: str) -> float:
    return float(live_curve(node, "--at", size, *options)["curve"][0]["miss_ratio"])
