"""Usage, --check, and each way in which a start can fail."""

import os
import re
import socket

import pytest

from scenarios.commands import NOBODY, as_user, assert_refused, run
from harness import ROOT
from harness.system import require_fuse


@pytest.mark.parametrize("name", ["lendfs", "lendfsctl"])
def test_help_and_version(lab, name):
    assert run(lab, name, "--version").stdout == f"{name} 0.2.0\n"
    done = run(lab, name, "--help")
    assert done.returncode == 0 and done.stdout.startswith(f"Usage: {name} ")


def test_the_help_of_lendfsctl_fits_a_terminal_and_offers_only_what_has_an_effect(lab):
    overview = run(lab, "lendfsctl", "--help").stdout
    commands = re.findall(r"^  ([a-z]+) ", overview, re.MULTILINE)
    helps = {name: run(lab, "lendfsctl", name, "--help").stdout for name in commands}
    assert len(helps) == len(commands)
    assert [line for text in (overview, *helps.values()) for line in text.splitlines()
            if len(line) > 80] == []
    assert "--socket" in helps["stats"] and "--socket" not in helps["init"] + helps["warm"]


@pytest.mark.parametrize("command, words", [
    ("lendfs", "no directory"),
    ("lendfs a b c", "more than two"),
    ("lendfs --lend-only a", "takes no directory"),
    ("lendfs -c /dev/null --lend-only", "-o listen="),
    ("lendfs --chekc", "--chekc"),
    ("lendfs -c", "needs a value"),
    ("lendfs -c /no/such.conf --check", "/no/such.conf"),
    ("lendfs -c /dev/zero --check", "larger than"),
    ("lendfs --check -o filtr=on", '"filter"'),
    ("lendfs --check -o alow_other", '"allow_other"'),
    ("lendfs --check -o lend=2X", "unknown unit"),
    ("lendfsctl", "no command"),
    ("lendfsctl stat", '"stats"'),
    ("lendfsctl stats --watch 0", "seconds"),
    ("lendfsctl stats -s a --mount b", "not both"),
])
def test_wrong_usage_exits_2(lab, command, words):
    assert_refused(run(lab, *command.split()), 2, words)


def test_a_bad_config_is_named_by_file_and_line(lab):
    data, config = lab.folder("data"), lab.path / "bad.conf"
    config.write_text("[node]\n\nlend\033[2J = 1G\n")
    done = run(lab, "lendfs", "-c", config, data)
    assert_refused(done, 2, "lend\\x1b[2J", unmounted=data)
    assert done.stderr.startswith(f"{config}:3: ")


def test_check_shows_what_a_mount_would_use(lab):
    data, link, config = lab.folder("data"), lab.path / "link", lab.path / "c.conf"
    link.symlink_to(data)
    config.write_text(f"[peers]\ndb1 = 127.0.0.1\n[node db*]\nlend = 0\n"
                      f"[mount {link}/]\nfilter = off\nencrypt = off\n")

    def check(*arguments):
        done = run(lab, "lendfs", "-c", config, "--check", *arguments, cwd=lab.path)
        assert (done.returncode, done.stderr) == (0, "")
        return dict(line.split(" = ") for line in done.stdout.splitlines())

    plain = check()
    assert plain.items() >= {"name": "db1", "listen": "127.0.0.1:7411", "lend": "0",
                             "filter": "auto", "peers.db1": "127.0.0.1:7411"}.items()
    assert check("data", "-o", "encrypt=yes,lend=1024m") == {**plain, "filter": "off", "lend": "1G"}


def test_the_manual_lists_every_key_with_its_default(lab):
    defaults = dict(re.findall(r"^  (\w+)=.* \(default: (.*)\)$",
                               run(lab, "lendfs", "--help").stdout, re.MULTILINE))
    manual = (ROOT / "docs" / "configuration.md").read_text().partition("## Class keys")[0]
    assert len(defaults) >= 12
    assert dict(re.findall(r"^\| `(\w+)` \| `([^`]*)` \|", manual, re.MULTILINE)) == defaults


@pytest.mark.parametrize("foreground", [[], ["-f"]])
def test_a_missing_directory(lab, foreground):
    require_fuse()
    node = lab.node("a")
    done = run(lab, "lendfs", *foreground, "-c", node.write_config(), lab.path / "absent")
    assert_refused(done, 1, lab.path / "absent")
    assert not node.control.exists()


def test_a_port_held_by_another_program(lab):
    node, data = lab.node("a"), lab.folder("data")
    with socket.create_server((node.address, node.port)):
        done = run(lab, "lendfs", "-c", node.write_config(), data)
    assert_refused(done, 1, node.port, unmounted=data)


@pytest.mark.parametrize("size, mode, words", [
    (None, 0, "does not exist"), (15, 0o600, "too short"), (32, 0o604, "chmod 600"),
    (32, 0o640, "chmod 600")])
def test_an_unfit_secret(lab, size, mode, words):
    node, data = lab.node("a"), lab.folder("data")
    node.secret = lab.path / "unfit"
    if size:
        node.secret.write_bytes(os.urandom(size))
        node.secret.chmod(mode)
    done = run(lab, "lendfs", "-c", node.write_config(), data)
    assert_refused(done, 1, node.secret, words, unmounted=data)


def test_a_control_path_that_cannot_be_used(lab):
    node, data = lab.node("a"), lab.folder("data")
    config = node.write_config()
    for path, words in (data / "socket", "hidden by the mount"), (config, "not a socket"):
        done = run(lab, "lendfs", "-c", config, "-o", f"control={path}", data)
        assert_refused(done, 1, path, words, unmounted=data)
    assert config.is_file()


@pytest.mark.root
@pytest.mark.needs("unshare")
def test_no_fuse_device(lab):
    data = lab.folder("data")
    bare_dev = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "sh"]
    done = run(lab, "lendfs", "-c", lab.node("a").write_config(), data, prefix=bare_dev)
    assert_refused(done, 1, "/dev/fuse")


@pytest.mark.root
@pytest.mark.needs("setpriv", "prlimit")
def test_too_low_a_locked_memory_limit(lab):
    home, data = lab.folder("home"), lab.folder("home/data")
    for path in home, data, lab.secret:
        os.chown(path, NOBODY, NOBODY)
    done = as_user(lab, "lendfs", "-c", lab.node("a").write_config(), "-o",
                   "lend=1G,lend_memory=pinned,control=auto", data,
                   prefix=["prlimit", "--memlock=65536"])
    assert_refused(done, 1, "locked-memory limit", unmounted=data)


def test_a_control_path_in_the_runtime_directory_works_on_the_first_start(lab):
    node = lab.node("a")
    node.control = lab.path / "run/control"
    assert not node.control.parent.exists()
    assert node.lend("0").stats()["pid"] == node.pid
