"""The man pages, the example config and the completion keep up with the programs."""

import os
import re

import pytest

from harness import ROOT, program


def help_of(lab, name, *words):
    return lab.run([program(name), *words, "--help"]).stdout


def options_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", text))


def commands(lab):
    table = help_of(lab, "lendfsctl").partition("Commands:\n")[2].partition("\n\n")[0]
    names = re.findall(r"^  ([a-z]+) ", table, re.MULTILINE)
    assert {"stats", "peers"} <= set(names)
    return names


def keys(lab):
    """Each with its default."""
    found = dict(re.findall(r"^  (\w+)=.* \(default: (.*)\)$", help_of(lab, "lendfs"), re.M))
    assert len(found) >= 12
    return found


def manual(lab, name):
    page = lab.run(["scdoc"], input=(ROOT / f"docs/man/{name}.scd").read_text()).stdout
    done = lab.run(["man", "--warnings", "--no-hyphenation", "--no-justification", "-l", "-"],
                   input=page, env={**os.environ, "MANWIDTH": "200", "LC_ALL": "C"})
    assert not done.stderr
    return done.stdout


def test_the_example_config_shows_every_default(lab):
    example = ROOT / "deploy/lendfs.conf.example"
    general = example.read_text().partition("\n[node]\n")[2].partition("#[")[0]
    assert dict(re.findall(r"^#(\w+) = (.*)$", general, re.MULTILINE)).items() >= keys(lab).items()

    def check(config):
        return lab.run([program("lendfs"), "-c", config, "-o", "name=db1", "--check"]).stdout

    assert check(example) == check("/dev/null")
    (lab.path / "all.conf").write_text(re.sub(r"^#(?=\S)", "", example.read_text(), flags=re.M))
    assert "\nlend = 0\n" in check(lab.path / "all.conf")


@pytest.mark.needs("man", "scdoc")
def test_the_man_pages_name_every_command_option_and_key(lab):
    assert options_in(help_of(lab, "lendfs")) <= options_in(manual(lab, "lendfs.8"))

    page = manual(lab, "lendfs.conf.5")
    assert [key for key in keys(lab) if not re.search(rf"^ +{key} = ", page, re.MULTILINE)] == []

    page = manual(lab, "lendfsctl.8")
    common = options_in(help_of(lab, "lendfsctl"))
    assert common <= options_in(page)
    sections = dict(re.findall(r"^   ([a-z]+)\b(.*\n(?:(?: {4}.*)?\n)*)", page, re.MULTILINE))
    assert set(sections) == set(commands(lab))
    for name, section in sections.items():
        own = options_in(help_of(lab, "lendfsctl", name)) - common
        assert own <= options_in(section), name


def test_completion_offers_every_command_option_and_key(lab):
    def offered(name, *words):
        script = f"""
            . '{ROOT}/deploy/completion.bash'
            COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
            _{name} "$1" "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
            printf '%s\\n' "${{COMPREPLY[@]}}" """
        done = lab.run(["bash", "-c", script, "bash", program(name), *words], cwd=lab.path)
        return set(done.stdout.splitlines())

    assert offered("lendfsctl", "") == set(commands(lab))
    for name in commands(lab):
        listed = help_of(lab, "lendfsctl", name).partition("\nOptions:\n")[2]
        own = set(re.findall(r"^  (?:-., | *)(--[a-z-]+)", listed, re.MULTILINE))
        assert offered("lendfsctl", "-s", "x", name, "-") == own >= {"--json"}
    assert offered("lendfs", "--") >= {"--config", "--foreground", "--lend-only", "--check"}
    assert offered("lendfs", "-o", "") >= {f"{key}=" for key in keys(lab)}
    assert offered("lendfs", "-o", "ro,tra") == {"ro,transport="}
    lab.folder("some data")
    assert offered("lendfs", "s") == {"some data"}
