"""What a database's own writes cost the pool."""

import os
import random
import zlib
from pathlib import Path

from harness import PAGE, Lab, drop_cache
from harness.postgres import Postgres

from .. import Report, case
from ..rig import Rig

BLOCK = 8192  # the unit in which PostgreSQL writes


def digests(file: Path) -> list[int]:
    with file.open("rb") as stream:
        found = [zlib.crc32(block) for block in iter(lambda: stream.read(BLOCK), b"")]
    drop_cache(file)
    return found


def pages_from_ram(rig: Rig, table: str, blocks: list[int]) -> int:
    """Empties local RAM and reads the blocks, shuffled. What the disk did not serve was pooled."""
    def read() -> None:
        descriptor = os.open(rig.mount / table, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
        for block in random.sample(blocks, len(blocks)):
            os.pread(descriptor, BLOCK, block * BLOCK)

    drop_cache(rig.mount / table, rig.disk.path / table)
    with rig.disk.counting() as reads:
        rig.cap.call(read)
    rig.borrower.settle()
    return len(blocks) * BLOCK // PAGE - reads.pages


@case
def pgbench(lab: Lab, report: Report) -> None:
    """Read-write pgbench with a new connection for each transaction."""
    rig, postgres = Rig(lab, file=1, local=64, room=512), Postgres(lab)
    rig.disk.speed(0, 0)
    postgres.create(rig.disk.path / "data")
    rig.start(daemon_capped=False, fallback="off")
    postgres.start(rig.mount / "data", rig.cap)
    postgres.run("pgbench", "--initialize", "--init-steps=dtGvp", "--scale=10")
    postgres.query("CHECKPOINT")
    table = "data/" + postgres.query("SELECT pg_relation_filepath('pgbench_accounts')")
    before = digests(rig.disk.path / table)
    for _ in range(3):
        pooled = pages_from_ram(rig, table, list(range(len(before))))
    report.share("of the table pooled beforehand", pooled, len(before) * BLOCK // PAGE)

    # Few enough transactions that their own reads could not refill an emptied pool.
    postgres.run("pgbench", "--connect", "--no-vacuum", "--client=2", "--transactions=250")
    postgres.query("CHECKPOINT")
    after = digests(rig.disk.path / table)
    unwritten = [block for block, digest in enumerate(before) if after[block] == digest]
    report.figure("blocks that pgbench wrote", len(before) - len(unwritten), "", at_least=1)
    report.share("of the others still pooled", pages_from_ram(rig, table, unwritten),
                 len(unwritten) * BLOCK // PAGE, at_least=95)
    postgres.stop()
