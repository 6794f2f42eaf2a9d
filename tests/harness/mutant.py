"""Builds lendfs with one safeguard taken out, to show that a checker would notice.

The sources are copied and the copy is changed, so the shipped code has no switch for this.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

from .system import ROOT

COPIED = ("mk", "base", "crypto", "net", "cache", "common", "fs", "node", "tools", "tests/sim")


class Edit(NamedTuple):
    """Puts a statement first in a function."""
    file: str
    function: str
    statement: str


MUTANTS = {
    # Every page has the same hash, so any bytes pass for it.
    "no_hash_check": [Edit("cache/borrower/private/seal.c", "seal_hash", "return 0;")],
    # The borrower takes no notice of a write, a truncation or a punched hole.
    "no_invalidation": [Edit("cache/borrower/files.c", "borrower_change_begin", "file = NULL;")],
    # A read that a change overlapped is trusted all the same.
    "no_spoiling": [Edit("cache/borrower/core/guards.c", "range_guard_open", "changes = false;")],
    # Some slots are never freed: so few, that the lenders go on working.
    "no_freeing": [Edit("cache/borrower/core/peers.c", "peer_free",
                        "if (name % 64 == 0) return true;")],
    # A page is put in a volume under the name that its file had when the read began.
    "no_vouching": [Edit("cache/borrower/volume/put.c", "is_vouched_for", "return fill->end;")],
    # The kernel is told a greater size while it still has the old last page.
    "no_padding_rule": [Edit("fs/policy/coherence.c", "coherence_size_to_report",
                             "return file->size;")],
    # A read may meet the end of the file where the kernel expects more.
    "no_end_check": [Edit("fs/policy/coherence.h", "coherence_may_end_at", "return file || end;")],
    # A page that was removed and read again under a write keeps the old bytes.
    "no_repair": [Edit("fs/policy/coherence.c", "take_reread", "written.end = 0;")],
    # A stamp is trusted at once, though a second change may yet get the same.
    "no_settling": [Edit("fs/policy/coherence.c", "suspect_stamp", "return;")],
    # The kernel is assumed to have taken a new size.
    "no_probing": [Edit("fs/policy/coherence.c", "coherence_size_is_known", "return file;")],
    # A peer that has failed once is never tried again.
    "no_recovery": [Edit("cache/policy/health.c", "health_probed", "if (health->silent) { "
                         "health_failed(health, now); return; }")],
}


def apply(edit: Edit, tree: Path) -> None:
    path = tree / edit.file
    opening = re.compile(rf"^\w[^\n;(]*\b{edit.function}\([^;{{]*\)\n{{\n", re.MULTILINE)
    text, count = opening.subn(lambda match: f"{match[0]}\t{edit.statement}\n", path.read_text())
    if count != 1:
        raise LookupError(f"{edit.file} no longer defines {edit.function}: update MUTANTS")
    path.write_text(text)


def build(name: str, folder: Path, *programs: str) -> Path:
    """Builds programs, such as "sim" or "lendfs", in `folder`, and returns the folder they are in.

    Given the same folder again, it rebuilds only what differs, in place of the earlier mutant.
    """
    tree = folder / "tree"
    if not tree.exists():
        tree.mkdir(parents=True)
        shutil.copy(ROOT / "Makefile", tree)
        for part in COPIED:
            shutil.copytree(ROOT / part, tree / part)
    for edits in MUTANTS.values():
        for edit in edits:
            original = (ROOT / edit.file).read_text()
            if (tree / edit.file).read_text() != original:
                (tree / edit.file).write_text(original)
    for edit in MUTANTS[name]:
        apply(edit, tree)

    # An outer make would pass its sanitizers and its strictness down.
    inherited = ("MAKEFLAGS", "MFLAGS", "SANITIZE", "WERROR")
    environment = {key: value for key, value in os.environ.items() if key not in inherited}
    subprocess.run(["make", "-s", f"-j{os.cpu_count()}", "-C", tree, "BUILD=build", "CFLAGS=-O0 -w",
                    *(f"build/{program}" for program in programs)], env=environment, check=True)
    return tree / "build"
