"""The Slurm prolog, run as slurmd runs it: as root, with the job's variables and no PATH."""

import os
import pwd
import signal

import pytest

from scenarios.commands import NOBODY, Process
from harness import ROOT, wait_until
from harness.system import PATIENCE

pytestmark = [pytest.mark.root, pytest.mark.needs("setpriv", "logger")]

PROLOG = ROOT / "deploy/slurm/lendfs-prolog"


@pytest.fixture
def notes(lab):
    """A folder in which the stand-in for lendfsctl can write."""
    os.chown(lab.folder("notes"), NOBODY, NOBODY)
    return lab.path / "notes"


def job(lab, script, comment="lendfs=/data", **changes):
    stand_in = lab.path / "lendfsctl"
    stand_in.write_text(f"#!/bin/sh\ncd {lab.path}/notes\n{script}\n")
    stand_in.chmod(0o755)
    return {"LENDFSCTL": str(stand_in), "LENDFS_WAIT_SECONDS": "40", "SLURM_JOB_ID": "7",
            "SLURM_JOB_UID": str(NOBODY), "SLURM_JOB_GID": str(NOBODY),
            "SLURM_JOB_WORK_DIR": "/home/job", "SLURM_JOB_COMMENT": comment, **changes}


def run_prolog(lab, environment):
    done = lab.run([PROLOG], env=environment, timeout=PATIENCE)
    assert (done.stdout, done.stderr) == ("", "")


def test_it_warms_the_named_paths_as_the_user_and_takes_them_as_text(lab, notes):
    script = 'printf "%s\\n" "$(id -u) $(id -G)" "$@" >call'
    run_prolog(lab, job(lab, script, "a note lendfs=/data/*:$(id)::--help other=1"))
    groups = " ".join(map(str, os.getgrouplist(pwd.getpwuid(NOBODY).pw_name, NOBODY)))
    assert (notes / "call").read_text().splitlines() == [
        f"{NOBODY} {groups}", "warm", "--", "/data/*", "/home/job/$(id)", "/home/job/--help"]


@pytest.mark.parametrize("changes", [
    {"SLURM_JOB_COMMENT": ""}, {"SLURM_JOB_COMMENT": "notlendfs=/data"},
    {"SLURM_JOB_COMMENT": "lendfs=:"}, {"SLURM_JOB_UID": ""}, {"SLURM_JOB_GID": "x"},
    {"SLURM_JOB_UID": "1999999999"}, {"LENDFSCTL": "/not/installed"}], ids=str)
def test_without_a_request_a_user_or_the_program_it_does_nothing(lab, notes, changes):
    notes.chmod(0o777)
    run_prolog(lab, job(lab, "touch called", **changes))
    assert not list(notes.iterdir())


def test_a_failure_to_warm_is_not_the_prologs(lab, notes):
    run_prolog(lab, job(lab, "touch called; echo trouble >&2; exit 1"))
    assert (notes / "called").exists()


@pytest.mark.parametrize("wait, interrupt", [("1", False), ("600", True)])
def test_slow_warming_goes_on_after_the_prolog_has_succeeded(lab, notes, wait, interrupt):
    prolog = lab.spawn([PROLOG], env=job(lab, "echo $$ >new; mv new pid; exec sleep 600",
                                         LENDFS_WAIT_SECONDS=wait))
    wait_until((notes / "pid").exists, "the warming to start")
    with Process(int((notes / "pid").read_text())) as warming:
        if interrupt:
            os.killpg(prolog.pid, signal.SIGTERM)
        assert prolog.wait(PATIENCE) == 0
        assert not warming.ended(0) and os.getpgid(warming.pid) != prolog.pid
