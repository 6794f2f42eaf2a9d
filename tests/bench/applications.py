"""Real programs as workloads, each with data of about DATA_MIB that it makes itself."""

import json
import os
import random
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Optional

from harness import KIB, MIB, Cap, Lab
from harness.postgres import Postgres
from harness.system import require_commands

LOCAL_MIB, DATA_MIB = 96, 320
SECONDS = 4  # of each run that goes by the clock


def read_shuffled(files: list[Path], cap: Cap, block: int = 32 * KIB) -> None:
    """Leaves the caches as hours of random reads would, in seconds."""
    def read() -> None:
        blocks = []
        for file in files:
            descriptor = os.open(file, os.O_RDONLY)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
            blocks += [(descriptor, at) for at in range(0, file.stat().st_size, block)]

        def share(part: list[tuple[int, int]]) -> None:
            for descriptor, at in part:
                os.pread(descriptor, block, at)

        with ThreadPoolExecutor(16) as threads:
            for _ in range(2):
                random.shuffle(blocks)
                list(threads.map(share, [blocks[first::16] for first in range(16)]))

    cap.call(read)


class Application:
    """Made once on the bare disk; then started, warmed and measured under each contender."""

    unit = ""
    owner = "root"

    def __init__(self, lab: Lab, root: Path) -> None:
        self.lab, self.root = lab, root
        self.cap: Optional[Cap] = None
        self._answer: Optional[str] = None

    def start(self, root: Path, cap: Cap) -> None:
        self.root, self.cap = root, cap

    def warm(self) -> None:
        for _ in range(3):
            self.measure()

    def measure(self) -> float:
        """A rate: more is better."""
        raise NotImplementedError

    def stop(self) -> None:
        pass

    def expect_as_before(self, answer: str) -> None:
        self._answer = self._answer or answer
        assert answer and answer == self._answer, f"{answer!r} is not {self._answer!r}"


class RandomReads(Application):
    """fio, one thread, with a checksum in every block."""

    unit = "reads/s"

    def __init__(self, lab: Lab, root: Path) -> None:
        super().__init__(lab, root)
        require_commands("fio")
        self._fio("--rw=write", "--do_verify=0", "--end_fsync=1")

    def _fio(self, *options: str) -> str:
        return self.lab.run(["fio", "--name=file", f"--filename={self.root}/file", "--bs=4k",
                             f"--size={DATA_MIB}m", "--verify=crc32c", "--verify_state_save=0",
                             "--invalidate=0", "--output-format=json", "--thread", *options],
                            self.cap).stdout

    def warm(self) -> None:
        assert self.cap
        read_shuffled([self.root / "file"], self.cap)

    def measure(self) -> float:
        output = self._fio("--rw=randread", "--norandommap", "--time_based", f"--runtime={SECONDS}",
                           "--randrepeat=0")
        return float(json.loads(output)["jobs"][0]["read"]["iops"])


class Postmark(Application):
    """Files of 512 B to 64 kB. Three operations in four append, create or delete.

    It makes its files and removes them again in each run; the transactions between are timed.
    """

    unit = "transactions/s"
    TRANSACTIONS = 1500

    def __init__(self, lab: Lab, root: Path) -> None:
        super().__init__(lab, root)
        require_commands("postmark")

    def warm(self) -> None:
        pass

    def measure(self) -> float:
        script = self.lab.path / "postmark"
        script.write_text(f"set location {self.root}\nset size 512 64000\nset subdirectories 20\n"
                          f"set number {DATA_MIB * MIB // 32256}\nset read 4096\nset write 4096\n"
                          f"set transactions {self.TRANSACTIONS}\nrun\nquit\n")
        postmark = self.lab.spawn(["postmark", script], self.cap, stdout=subprocess.PIPE,
                                  stderr=subprocess.STDOUT)
        assert postmark.stdout
        output, reached = "", {}
        while more := os.read(postmark.stdout.fileno(), 4096).decode():
            output += more
            for phase in "Performing transactions", "Deleting files":
                if phase in output and phase not in reached:
                    reached[phase] = time.monotonic()
        assert postmark.wait() == 0 and "Error" not in output, output
        return self.TRANSACTIONS / (reached["Deleting files"] - reached["Performing transactions"])


class Blast(Application):
    """blastn scans a database of random bases, which it maps, for a stretch taken from it."""

    unit = "MiB/s"

    def __init__(self, lab: Lab, root: Path) -> None:
        super().__init__(lab, root)
        require_commands("makeblastdb", "blastn")
        maker = lab.spawn(["makeblastdb", "-dbtype", "nucl", "-title", "bases", "-out",
                           root / "bases"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL,
                          env=self._environment())
        assert maker.stdin
        generator, letters, query = random.Random(1), b"ACGT" * 64, ""
        for number in range(DATA_MIB * 4):  # four bases take a byte
            bases = generator.randbytes(MIB).translate(letters).decode()
            maker.stdin.write(f">s{number}\n{bases}\n")
            query += bases[:100] if number % 128 == 0 else ""
        maker.stdin.close()
        assert maker.wait() == 0
        self.query = lab.path / "query"
        self.query.write_text(f">query\n{query}\n")

    @staticmethod
    def _environment() -> dict[str, str]:
        return {**os.environ, "BLAST_USAGE_REPORT": "false"}  # or it reports to its makers

    def measure(self) -> float:
        began = time.monotonic()
        self.expect_as_before(self.lab.run(
            ["blastn", "-db", self.root / "bases", "-query", self.query, "-outfmt", "6"], self.cap,
            env=self._environment()).stdout)
        return DATA_MIB / (time.monotonic() - began)


class Database(Application):
    """PostgreSQL with data checksums, synchronous commits and paced checkpoints."""

    owner = "postgres"
    SETTINGS: tuple[str, ...] = ("shared_buffers=16MB", "synchronous_commit=on", "jit=off",
                                 "max_wal_size=96MB", "min_wal_size=96MB")

    def __init__(self, lab: Lab, root: Path, mib: int = DATA_MIB) -> None:
        super().__init__(lab, root)
        self.postgres = Postgres(lab)
        self.postgres.create(root / "data", segment_mib=16)
        self.postgres.start(root / "data", settings=[*self.SETTINGS, "fsync=off",
                                                     "wal_level=minimal", "max_wal_senders=0"])
        self.load(mib)
        self.postgres.stop()

    def load(self, mib: int) -> None:
        raise NotImplementedError

    def start(self, root: Path, cap: Cap) -> None:
        super().start(root, cap)
        self.postgres.start(root / "data", cap, self.SETTINGS)

    def stop(self) -> None:
        self.postgres.stop()


class Analytic(Database):
    """A grouped sum, a filtered sum and a join, each over all of a table of sales."""

    unit = "queries/min"
    QUERIES = (
        "SELECT day % 7, sum(quantity), sum(cents) FROM sales GROUP BY 1 ORDER BY 1",
        "SELECT sum(cents) FROM sales WHERE day BETWEEN 100 AND 464 AND quantity < 10",
        "SELECT region, sum(cents) FROM sales JOIN shops USING (shop) WHERE day < 200 "
        "GROUP BY 1 ORDER BY 1")

    def load(self, mib: int) -> None:
        self.postgres.query(
            "CREATE TABLE shops AS SELECT shop, shop % 25 AS region "
            "FROM generate_series(0, 9999) shop;"
            "CREATE TABLE sales AS SELECT (random() * 9999)::int AS shop, "
            "(random() * 2500)::int AS day, (random() * 50)::int AS quantity, "
            "(random() * 1e6)::int AS cents, repeat(md5(sale::text), 4) AS remark "
            f"FROM generate_series(1, {mib * MIB // 182}) sale")
        self.postgres.query("VACUUM (FREEZE, ANALYZE)")

    def warm(self) -> None:
        self.measure()

    def measure(self) -> float:
        began = time.monotonic()
        self.expect_as_before("\n".join(map(self.postgres.query, self.QUERIES)))
        return 60 * len(self.QUERIES) / (time.monotonic() - began)


class ReadWrite(Database):
    """pgbench's own transaction, from four clients."""

    unit = "transactions/s"
    SCRIPT, RUN_SECONDS = "tpcb-like", 2 * SECONDS

    def load(self, mib: int) -> None:
        self.postgres.run("pgbench", "--initialize", "--init-steps=dtGvp", f"--scale={mib // 15}")

    def warm(self) -> None:
        assert self.cap
        tables = [self.postgres.query(f"SELECT pg_relation_filepath('pgbench_accounts{part}')")
                  for part in ("", "_pkey")]
        read_shuffled([self.root / "data" / table for table in tables], self.cap)
        self.pgbench(2)

    def pgbench(self, seconds: int, *options: str) -> str:
        return self.postgres.run("pgbench", "--no-vacuum", "--client=4", f"--time={seconds}",
                                 "--protocol=prepared", f"--builtin={self.SCRIPT}", *options)

    def measure(self) -> float:
        self.postgres.query("CHECKPOINT")  # so that every run starts at the same point of the cycle
        return float(re.findall(r"tps = ([\d.]+)", self.pgbench(self.RUN_SECONDS))[0])


class LazyCommits(ReadWrite):
    SETTINGS = (*ReadWrite.SETTINGS, "synchronous_commit=off")


class SelectOnly(ReadWrite):
    SCRIPT, RUN_SECONDS = "select-only", SECONDS
