"""Every user has through the mount exactly the rights that the bare directory gives."""

import errno
import os
import shutil
import subprocess

import pytest

from scenarios.stores import ALICE, BOB, TEAM, as_user, fails, opened
from scenarios.stores import here, store, top  # noqa: F401 (fixtures)

# flake8: noqa: F811


def make(path, mode, user=0, group=0, text="text"):
    path.write_text(text)
    os.chown(path, user, group)
    path.chmod(mode)
    return path


def mode_of(path):
    return path.stat().st_mode & 0o7777


def append(path):
    with path.open("a") as file:
        file.write("more")


def test_a_user_owns_what_it_makes_and_keeps_others_out(here):
    def build():
        os.umask(0o077)
        (here / "d").mkdir()
        (here / "d" / "f").write_text("mine")
        (here / "link").symlink_to("d/f")

    as_user(ALICE, build)
    for name in "d", "d/f", "link":
        assert ((here / name).lstat().st_uid, (here / name).lstat().st_gid) == (ALICE, ALICE)
    assert (mode_of(here / "d"), mode_of(here / "d" / "f")) == (0o700, 0o600)
    assert as_user(ALICE, (here / "link").read_text) == (here / "link").read_text() == "mine"
    with fails(errno.EACCES):
        as_user(BOB, (here / "link").read_text)
    with fails(errno.EPERM):
        as_user(BOB, lambda: (here / "d").chmod(0o777))
    with fails(errno.EPERM):
        as_user(ALICE, lambda: os.chown(here / "d", BOB, -1))


def test_supplementary_groups_count(here):
    shared = here / "shared"
    shared.mkdir()
    os.chown(shared, 0, TEAM)
    shared.chmod(0o2770)
    many = [*range(62000, 62500), TEAM]
    as_user(ALICE, lambda: (shared / "d").mkdir(), many)
    as_user(ALICE, lambda: (shared / "f").write_text("ours"), [TEAM])
    assert ((shared / "f").stat().st_gid, mode_of(shared / "d") & 0o2000) == (TEAM, 0o2000)
    with fails(errno.EACCES):
        as_user(ALICE, (shared / "f").read_text)

    own = make(here / "own", 0o644, ALICE, ALICE)
    with fails(errno.EPERM):
        as_user(ALICE, lambda: os.chown(own, -1, TEAM))
    as_user(ALICE, lambda: os.chown(own, -1, TEAM), [TEAM])
    for groups, mode in ([TEAM], 0o2755), ([], 0o755):
        as_user(ALICE, lambda: own.chmod(0o2755), groups)
        assert mode_of(own) == mode


def test_a_sticky_directory_protects_its_entries(here):
    here.chmod(0o1777)
    file = make(here / "f", 0o666, ALICE)
    with fails(errno.EPERM):
        as_user(BOB, file.unlink)
    as_user(ALICE, file.unlink)


@pytest.mark.parametrize("change", [append, lambda path: os.truncate(path, 1),
                                    lambda path: path.write_text("")])
def test_a_change_clears_set_user_id_unless_root_makes_it(here, change):
    file = make(here / "f", 0o6777, ALICE, ALICE)
    change(file)
    assert mode_of(file) == 0o6777
    as_user(BOB, lambda: change(file))
    assert mode_of(file) == 0o777


def test_a_write_strips_file_capabilities(here):
    file = make(here / "f", 0o777)
    os.setxattr(file, "security.capability", bytes([0, 0, 0, 2, 0, 4]) + bytes(14))
    as_user(BOB, lambda: append(file))
    assert "security.capability" not in os.listxattr(file)


def test_an_open_file_keeps_its_rights(here):
    def work():
        (here / "d").mkdir()
        with opened(here / "d" / "f", os.O_RDWR | os.O_CREAT, 0) as fd:
            (here / "d").chmod(0)
            os.write(fd, b"written")
            os.ftruncate(fd, 5)
            os.fsync(fd)
            return os.pread(fd, 100, 0)

    assert as_user(ALICE, work) == b"writt"


def test_a_writer_may_truncate_and_touch_but_not_set_times(here):
    file = make(here / "f", 0o666, ALICE)
    as_user(BOB, lambda: file.write_text("new"))
    as_user(BOB, lambda: os.utime(file))
    with fails(errno.EPERM):
        as_user(BOB, lambda: os.utime(file, (1, 1)))


def test_programs_run_set_user_id_and_unreadable(here):
    program = shutil.copy(shutil.which("id"), here / "id")
    os.chown(program, BOB, BOB)
    program.chmod(0o4711)
    assert int(as_user(ALICE, lambda: subprocess.check_output([program, "-u"]))) == BOB
    with fails(errno.EACCES):
        as_user(ALICE, program.read_bytes)


def test_a_capability_counts_without_root(here):
    file = make(here / "f", 0o600, BOB)
    backup = ["setpriv", f"--reuid={ALICE}", "--inh-caps=+dac_read_search",
              "--ambient-caps=+dac_read_search", "cat", file]
    assert subprocess.check_output(backup) == b"text"
    with fails(errno.EACCES):
        as_user(ALICE, file.read_text)


def test_trusted_attributes_are_hidden_from_users(here):
    file = make(here / "f", 0o644, ALICE)
    os.setxattr(file, "trusted.secret", b"x")
    assert "trusted.secret" not in as_user(ALICE, lambda: os.listxattr(file))


@pytest.mark.needs("setfacl")
def test_access_control_lists_grant_and_deny(here):
    file = make(here / "f", 0o604)
    subprocess.run(["setfacl", "-m", f"u:{ALICE}:rw,u:{BOB}:-", file], check=True)
    assert mode_of(file) == 0o664
    as_user(ALICE, lambda: append(file))
    with fails(errno.EACCES):
        as_user(BOB, file.read_text)
    file.chmod(0o644)
    with fails(errno.EACCES):
        as_user(ALICE, lambda: append(file))


@pytest.mark.needs("setfacl")
def test_a_default_list_overrides_the_umask(here):
    subprocess.run(["setfacl", "-d", "-m", f"u:{BOB}:rw,o::-", here], check=True)

    def create():
        os.umask(0o077)
        (here / "f").write_text("shared")

    as_user(ALICE, create)
    assert mode_of(here / "f") == 0o660
    assert as_user(BOB, (here / "f").read_text) == "shared"


@pytest.mark.needs("chattr")
def test_an_append_only_file_can_only_grow(here):
    file = make(here / "f", 0o644)
    if subprocess.run(["chattr", "+a", file]).returncode and os.uname().release < "6":
        pytest.skip("this kernel has no such flag on this file system")
    append(file)
    for action in lambda: file.write_text(""), file.unlink:
        with fails(errno.EPERM):
            action()
    assert file.read_text() == "textmore"
