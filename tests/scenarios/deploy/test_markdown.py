"""The manual's links lead somewhere, and lendfs accepts its example configs."""

import re

from harness import ROOT, program

FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def pages():
    found = sorted(ROOT.glob("*.md"))
    for folder in ("docs", "deploy", "tests"):
        found += sorted((ROOT / folder).rglob("*.md"))
    assert ROOT / "docs/internals/coherence.md" in found
    return found


def prose(page):
    return FENCED.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if "://" in link:
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def test_a_missing_page_or_heading_is_noticed(tmp_path):
    (tmp_path / "other.md").write_text("## 1. What's `lend_memory`?\n```sh\n# a comment\n```\n")
    (tmp_path / "page.md").write_text(
        "# Top\n[a](#top) [b](other.md#1-whats-lend_memory) [c](https://example.org) `d[0](x)`\n"
        "[e](gone.md) [f](#gone) ![g](gone.svg) [h](other.md#a-comment)\n")
    assert list(broken_links(tmp_path / "page.md")) == [
        "gone.md", "#gone", "gone.svg", "other.md#a-comment"]


def test_every_relative_link_and_anchor_resolves():
    assert [f"{page.relative_to(ROOT)}: {link}"
            for page in pages() for link in broken_links(page)] == []


def test_every_example_config_passes_the_check(lab):
    examples = [(page, text) for page in pages() for kind, text in FENCED.findall(page.read_text())
                if kind == "ini" and not text.startswith("[Unit]")]
    assert len(examples) >= 8
    for page, text in examples:
        (lab.path / "example.conf").write_text(text)
        # With its name and address given, the node looks none of the examples' hosts up.
        done = lab.run([program("lendfs"), "-c", lab.path / "example.conf", "--check",
                        "-o", "name=db1,listen=off"], check=False)
        assert (done.returncode, done.stderr) == (0, ""), f"{page.name}:\n{text}"


def test_every_folder_of_the_source_is_small_and_described():
    layers = ("base", "crypto", "net", "cache", "common", "fs", "node", "tools")
    folders = {file.parent for layer in layers for file in (ROOT / layer).rglob("*.[ch]")}
    described = re.findall(r"^\| `(\S+)/` \|", prose(ROOT / "docs/internals/architecture.md"),
                           re.MULTILINE)
    assert sorted(ROOT / folder for folder in described) == sorted(folders)
    assert [folder for folder in folders if len(list(folder.glob("*.c"))) > 20] == []


def test_the_files_and_functions_that_the_internals_name_exist():
    for page in (ROOT / "docs/internals").glob("*.md"):
        for path in re.findall(r"`(\w+/[\w/]+\.[ch])`", page.read_text()):
            assert (ROOT / path).exists(), f"{page.name}: {path}"
    steps = re.findall(r"^\|[ \d]+\| `(\S+)` \| ([^|]+) \|",
                       prose(ROOT / "docs/internals/read-path.md"), re.MULTILINE)
    assert len(steps) >= 20
    for path, functions in steps:
        for function in re.findall(r"\w+", functions):
            assert re.search(rf"^\w.*\b{function}\(", (ROOT / path).read_text(), re.MULTILINE), \
                f"{path}: {function}"
