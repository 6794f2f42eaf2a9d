"""A PostgreSQL server of the lab's own, with data checksums, reached by a socket in the lab."""

import shutil
import signal
import subprocess
from pathlib import Path
from typing import Optional, Sequence

from .cap import Cap
from .lab import Lab
from .system import PATIENCE, Unavailable, Word, require_root, wait_until

AS_POSTGRES = ("setpriv", "--reuid=postgres", "--regid=postgres", "--init-groups")

# Small buffers, so that it leans on the page cache.
SETTINGS = ("listen_addresses=", "shared_buffers=2MB", "max_connections=10", "autovacuum=off",
            "max_parallel_workers=0", "maintenance_work_mem=2MB", "min_wal_size=4MB",
            "synchronous_commit=off")


class Postgres:
    def __init__(self, lab: Lab) -> None:
        require_root("running PostgreSQL as its own user")
        installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"))
        if not installed:
            raise Unavailable("PostgreSQL is not installed: run `make deps`")
        self.lab, self.programs = lab, installed[-1].parent
        self.sockets = lab.folder("postgres")
        shutil.chown(self.sockets, "postgres")
        self.log = self.sockets / "log"
        self.server: Optional[subprocess.Popen[str]] = None

    def create(self, data: Path, segment_mib: int = 1) -> None:
        data.mkdir()
        shutil.chown(data, "postgres", "postgres")
        self.lab.run([*AS_POSTGRES, self.programs / "initdb", "--data-checksums", "--no-sync",
                      "--auth=trust", "--locale=C", f"--wal-segsize={segment_mib}", data],
                     cwd="/")

    def start(self, data: Path, cap: Optional[Cap] = None, settings: Sequence[str] = ()) -> None:
        options = [f"--{setting}" for setting in (*SETTINGS, *settings)]
        with self.log.open("a") as log:
            self.server = self.lab.spawn([*AS_POSTGRES, self.programs / "postgres", "-D", data,
                                          "-k", self.sockets, *options], cap, cwd="/", stderr=log)
        wait_until(self._ready, "PostgreSQL to start")

    def _ready(self) -> bool:
        assert self.server and self.server.poll() is None, self.log.read_text()
        return self.lab.run(self.client("pg_isready"), check=False).returncode == 0

    def stop(self) -> None:
        assert self.server
        self.server.send_signal(signal.SIGINT)
        assert self.server.wait(PATIENCE) == 0, self.log.read_text()

    def client(self, name: str, *arguments: Word) -> list[Word]:
        """The command line of pgbench, psql or their like, for this server."""
        return ["env", f"PGHOST={self.sockets}", "PGPORT=5432", "PGUSER=postgres",
                "PGDATABASE=postgres", self.programs / name, *arguments]

    def run(self, name: str, *arguments: Word) -> str:
        return self.lab.run(self.client(name, *arguments)).stdout

    def query(self, sql: str) -> str:
        return self.run("psql", "-XAt", "-c", sql).strip()
