"""lendfsctl mrc --trace, which needs no daemon."""

import json
import os
import pty
import subprocess
from xml.etree import ElementTree

import pytest

from harness import program
from harness.curves import PUBLISHED_MISSES, public_traces

PAGES = [10, 11, 12, 13, 10, 10, 13, 11]  # at distances none, none, none, none, 3, 0, 1, 3
MISSES = {0: 8, 1: 7, 2: 6, 3: 6, 4: 4}


def lines(form, end="\n"):
    return "".join(form.format(page) + end for page in PAGES)


def mrc(trace, *options, **popen):
    popen = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **popen}
    return subprocess.run([program("lendfsctl"), "mrc", "--trace", "-", *options],
                          input=trace.encode() if isinstance(trace, str) else trace, **popen)


def curve(trace, sizes, *options):
    done = mrc(trace, "--json", "--at", ",".join(map(str, sizes)), *options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["curve"]


SAVED = {
    "plain": lines("{}"),
    "no last newline": lines("{}")[:-1],
    "CRLF": lines("{}", "\r\n"),
    "CR": lines("{}", "\r"),
    "BOM": "\ufeff" + lines("{}"),
    "BOM and header": "\ufeffpage\r\n" + lines("{}", "\r\n"),
    "UTF-16": ("\ufeffSeite №\r\n" + lines("{}", "\r\n")).encode("utf-16-le"),
    "UTF-16, big-endian": ("\ufeff" + lines("{}")).encode("utf-16-be"),
    "blank lines and comments": "\n# a trace\npage\n" + lines(" {}\t# read", "\n \n"),
    "spreadsheet": 'sep=;\n"page";;\n' + lines('"{}";;') + ";;\n\x1a",
    "floating point": lines("{}.0"),
    "NumPy": lines("{:.18e}"),
    "zeros in front": lines("{:04}"),
    "hexadecimal": lines("0x{:X}"),
    "both bases": lines("{}").replace("10", "0xa", 1),
    "bare hexadecimal": lines("{:x}"),
    "64 bits": lines("184467440737095516{}"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_trace_is_read_as_it_was_saved(form):
    assert {point["pages"]: point["misses"]
            for point in curve(SAVED[form], MISSES, "--exact")} == MISSES


@pytest.mark.parametrize("shift", range(4))
def test_lines_are_counted_across_blocks(shift):
    done = mrc(" " * shift + "12\r\n" * 40000 + "twelve\r\n")
    assert done.returncode == 1 and b"input:40001:" in done.stderr


@pytest.mark.parametrize("shift", range(2))
def test_a_utf16_character_may_lie_across_blocks(shift):
    comment = " " * shift + "#" + "\U0001f4c4" * 999 + "\n"
    done = mrc((comment * 40 + "1\ntwelve\n").encode("utf-16"))
    assert done.returncode == 1 and b'input:42: "twelve"' in done.stderr


@pytest.mark.parametrize("trace, words", [
    ("page\n\n1\nseven\n", b':4: "seven"'),
    ("page\nnumber\n1\n", b':2: "number"'),
    ("12x\n1\n", b':1: "12x"'),
    ("1\n-2\n", b':2: "-2"'),
    ("1\n2,3\n", b':2: "2,3"'),
    ("1\n1.000\n", b':2: "1.000"'),
    ("1\n1.5\n", b':2: "1.5"'),
    ("1\n1.23457E+11\n", b':2: "1.23457E+11"'),
    ("1\n#N/A\n", b':2: "#N/A"'),
    ("1\n0x\n", b':2: "0x"'),
    ("1\n2\nabc\n", b"add --hex"),
    ("18446744073709551616\n", b"64 bits"),
    ("1\n\x1b[2J\n", b'"\\x1b[2J"'),
    (b"\xfd7zXZ\0\0", b"not text"),
    ("\ufeff1\n2".encode("utf-16-le") + b"\x00\xdc3\x00", b":2: line 2 is not text"),
    pytest.param("1\n" + "2" * 200000, b":2: line 2", id="endless"),
    ("page\n", b"no page numbers"),
])
def test_a_bad_trace_is_refused_with_its_line(trace, words):
    done = mrc(trace)
    assert (done.returncode, done.stdout) == (1, b"") and words in done.stderr


@pytest.mark.parametrize("options", [
    ["--at", ""], ["--at", "1,,2"], ["--at", "-1"], ["--at", "8K"], ["--at", "9" * 30],
    ["--json", "--csv"], ["--class", "index"], ["--start"]], ids=" ".join)
def test_wrong_usage_is_refused(options):
    assert mrc(lines("{}"), *options).returncode == 2


def test_points_come_in_the_order_asked_for():
    points = curve(lines("{}"), [4, 1, "1M", 4])
    assert [(point["pages"], point["miss_ratio"]) for point in points] == [
        (4, 0.5), (1, 0.875), (256, 0.5), (4, 0.5)]
    assert mrc(lines("{}"), "--csv", "--at", "4,1").stdout == (
        b"pages,bytes,miss_ratio\n4,16384,0.5\n1,4096,0.875\n")


LOOP = "".join(f"{page}\n" for page in range(100)) * 100


def test_a_pipe_gets_a_plain_plot_and_advice():
    text = mrc(LOOP, "--exact").stdout.decode("ascii")
    assert "100 were first touches" in text and "The working set is 100 pages." in text
    assert "A pool of 100 pages would miss 1.0%" in text
    assert "*" in text and "\x1b" not in text and max(map(len, text.splitlines())) < 80


@pytest.mark.parametrize("no_color", ["", "1"])
def test_a_terminal_gets_colour_unless_it_is_refused(no_color):
    ours, theirs = pty.openpty()
    mrc(LOOP, stdout=theirs, env={**os.environ, "TERM": "xterm", "NO_COLOR": no_color}, check=True)
    shown = b""
    while b"working set" not in shown:
        shown += os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    assert (b"\x1b" in shown) == (not no_color)


def test_a_files_name_stays_text(tmp_path):
    trace, plot = tmp_path / "<b>&'\x1b[2J\n", tmp_path / "plot.svg"
    trace.write_text(LOOP)
    text = subprocess.check_output([program("lendfsctl"), "mrc", "--trace", trace, "--svg", plot])
    assert b"\x1b" not in text
    drawn = ElementTree.parse(plot).getroot()
    assert "<b>&'\\x1b[2J\\x0a" in "".join(drawn.itertext())
    assert len(drawn.find("{*}polyline").get("points").split()) > 20


@pytest.mark.parametrize("name", ["web07", "web12"])
def test_the_public_traces_give_their_published_misses(name):
    trace = public_traces([name]).get(name)
    if not trace:
        pytest.skip("set LENDFS_TRACES to the folder of the public traces")
    published = PUBLISHED_MISSES[name]
    assert [point["misses"] for point in curve(trace, published, "--exact")] == [
        *published.values()]
