"""Runs the replacement policies' replayer, and finds the public traces for it.

The traces web07, web12 and orm-busy were recorded by headissue GmbH (Jens Wilke) and are under
CC BY 4.0; the Caffeine project carries them. They are not part of lendfs. LENDFS_TRACES names a
folder of NAME.trace.xz files, each of big-endian 32-bit keys.
"""

import json
import lzma
import os
import subprocess
from pathlib import Path

from .system import ROOT, Unavailable, Word, program

TRACES = Path(os.environ.get("LENDFS_TRACES", ROOT.parent / "shared" / "traces"))


def replay(workload: Word, pool: int, *options: Word) -> dict[str, float]:
    """Each policy's hits, in percent. tests/replay/main.c lists the options."""
    command = [program("replay"), "-p", pool, *options, workload]
    hits: dict[str, float] = json.loads(subprocess.check_output([str(word) for word in command]))
    return hits


def unpack_traces(into: Path) -> list[Path]:
    traces = []
    for packed in sorted(TRACES.glob("*.trace.xz")):
        traces.append(into / packed.name.removesuffix(".trace.xz"))
        traces[-1].write_bytes(lzma.decompress(packed.read_bytes()))
    if not traces:
        raise Unavailable(f"no *.trace.xz in {TRACES}: set LENDFS_TRACES to a folder of them")
    return traces
