"""Real programs that check their own data, run through a mount under memory pressure.

Each has two lenders, and loses the one that has served it most while it is at work.
"""

import contextlib
import random
import sqlite3
import subprocess
import sys

import pytest

from harness import MIB, wait_until
from harness.postgres import Postgres


class Cluster:
    def __init__(self, lab, local_mib):
        self.lab = lab
        self.node, *self.lenders = lab.nodes("node", "first", "second")
        self.cap = lab.cap(local_mib)
        disk = lab.disk(512)
        disk.speed(1000, 250)
        self.backing = disk.path
        for lender in self.lenders:
            lender.lend("256M")
        self.mount = self.node.mount(self.backing, lab.path / "mount", filter="off")
        self.node.wait_for(*self.lenders)

    def hits(self):
        return self.node.count("reads.peer_hits")

    def run(self, *command, **options):
        return self.lab.run(command, self.cap, **options).stdout

    def repeat_and_kill_a_lender(self, *command, **options):
        """Repeats the command until the pool has served it both before and after the kill."""
        victim, mark = None, self.hits()
        for _ in range(40):
            with (self.lab.path / "output").open("w+") as output:
                process = self.lab.spawn(command, self.cap, stdout=output, stderr=subprocess.STDOUT,
                                         **options)

                def time_to_strike_or_ended():
                    return process.poll() is not None or not victim and self.hits() > mark + 20

                wait_until(time_to_strike_or_ended, f"{command[0]} to read from the pool")
                if process.returncode is None:
                    victim = max(self.lenders, key=lambda lender: self.node.peer(lender)["hits"])
                    victim.kill()
                    mark = self.hits()
                process.wait()
                output.seek(0)
                assert process.returncode == 0, output.read()
            if victim and self.hits() > mark:
                return
        pytest.fail(f"the pool did not serve {command[0]}: {self.node.stats()}")


def test_postgresql_passes_its_checksums_and_amcheck(lab):
    cluster, postgres = Cluster(lab, 40), Postgres(lab)
    postgres.create(cluster.backing / "data")
    postgres.start(cluster.mount / "data", cluster.cap)
    postgres.run("pgbench", "--initialize", "--init-steps=dtGp", "--scale=3")
    cluster.repeat_and_kill_a_lender(*postgres.client(
        "pgbench", "--no-vacuum", "--client=2", "--transactions=400", "--builtin=tpcb-like@1",
        "--builtin=select-only@3"))
    postgres.run("pg_amcheck", "--install-missing", "--heapallindexed", "--table=pgbench_*")
    assert postgres.query("SELECT (SELECT sum(abalance) FROM pgbench_accounts)"
                          " = (SELECT sum(delta) FROM pgbench_history)") == "t"
    postgres.stop()
    cluster.node.stop()
    lab.run([postgres.programs / "pg_checksums", "--check", cluster.backing / "data"])


ROWS = 6000

# Two processes move money between rows that each carry a digest, and check what they read.
TRANSFERS = f"""
import hashlib, os, random, sqlite3, sys
child = os.fork()
db = sqlite3.connect(sys.argv[1], timeout=120, isolation_level=None)
db.execute("PRAGMA synchronous = NORMAL")
db.execute("PRAGMA cache_size = 16")
db.execute("PRAGMA mmap_size = %d" % (0 if child else 1 << 20))
for _ in range(200):
    db.execute("BEGIN IMMEDIATE")
    for amount in 7, -7:
        row = random.randrange({ROWS})
        body, digest = db.execute("SELECT body, digest FROM t WHERE id = ?", (row,)).fetchone()
        assert digest is None and not any(body) or hashlib.sha1(body).digest() == digest
        body = os.urandom(len(body))
        db.execute("UPDATE t SET balance = balance + ?, body = ?, digest = ? WHERE id = ?",
                   (amount, body, hashlib.sha1(body).digest(), row))
    db.execute("COMMIT")
db.close()
sys.exit(bool(child and os.wait()[1]))
"""


@pytest.mark.needs("sqlite3")
def test_sqlite_in_wal_mode_stays_whole(lab):
    cluster = Cluster(lab, 28)
    database = cluster.mount / "db"
    assert cluster.run("sqlite3", database, f"""
        CREATE TABLE t(id INTEGER PRIMARY KEY, balance, digest, body);
        INSERT INTO t SELECT value, 0, NULL, zeroblob(6000) FROM generate_series(0, {ROWS - 1});
        PRAGMA journal_mode = WAL;
        """) == "wal\n"
    cluster.repeat_and_kill_a_lender(sys.executable, "-c", TRANSFERS, database)
    assert cluster.run("sqlite3", database, "PRAGMA integrity_check") == "ok\n"
    cluster.node.stop()
    with contextlib.closing(sqlite3.connect(cluster.backing / "db")) as bare:
        assert bare.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        balance, changed = bare.execute("SELECT sum(balance), count(digest) FROM t").fetchone()
    assert balance == 0 and changed > 400


@pytest.mark.needs("git")
def test_git_clones_and_passes_fsck(lab, monkeypatch):
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(lab.path / "gitconfig"))
    (lab.path / "gitconfig").write_text(
        "[user]\nname = test\nemail = test@example.invalid\n"
        "[core]\ncompression = 0\nbigFileThreshold = 4k\n[pack]\nthreads = 1\n")
    cluster = Cluster(lab, 16)
    origin, contents = cluster.backing / "origin", random.Random(1)
    origin.mkdir()
    for number in range(120):
        (origin / f"file{number}").write_bytes(contents.randbytes(contents.randrange(MIB // 4)))
    lab.run(["sh", "-ec", "git init -q; git add .; git commit -qm first; git repack -qad"],
            cwd=origin)
    cluster.repeat_and_kill_a_lender(
        "sh", "-ec", "rm -rf clone; git clone -q --no-local origin clone; git -C clone fsck --full",
        cwd=cluster.mount)
    cluster.run("diff", "-r", "--exclude=.git", origin, cluster.mount / "clone")
    cluster.node.stop()
    lab.run(["git", "fsck", "--full"], cwd=cluster.backing / "clone")


@pytest.mark.needs("fio")
def test_fio_verifies_buffered_direct_and_mapped_writes(lab):
    cluster = Cluster(lab, 48)
    # The last job reads all that the others wrote through the page cache, and so the pool.
    blocks = ["fio", "--thread", "--filename=file", "--size=48M", "--bs=64k", "--verify=crc32c",
              "--verify_interval=4k", "--verify_fatal=1", "--verify_state_save=0", "--invalidate=0"]
    lab.run([*blocks, "--name=fill", "--rw=write"], cwd=cluster.backing)
    cluster.repeat_and_kill_a_lender(
        *blocks, "--stonewall", "--randrepeat=0",
        "--name=buffered", "--rw=randwrite", "--io_size=8M",
        "--name=direct", "--rw=randwrite", "--io_size=8M", "--direct=1",
        "--name=mapped", "--rw=randwrite", "--io_size=8M", "--ioengine=mmap",
        "--name=reread", "--rw=randread", cwd=cluster.mount)
    cluster.node.stop()
    lab.run([*blocks, "--name=bare", "--rw=read"], cwd=cluster.backing)
