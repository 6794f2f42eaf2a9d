"""lendfsctl warm, evict and where, on private mounts."""

import errno
import fcntl
import json
import os
import signal
import subprocess

import pytest

from scenarios.commands import NOBODY, Process, as_user, assert_refused, run
from harness import KIB, MIB, PAGE, drop_cache, program, resident_pages, wait_until
from harness.system import PATIENCE

pytestmark = pytest.mark.root

STEER_POOL = 0x8030d701  # from common/control/ioctl.h


def ctl(lab, *arguments, status=0, **popen):
    done = run(lab, "lendfsctl", *arguments, "--json", **popen)
    assert done.returncode == status, done.stdout + done.stderr
    return json.loads(done.stdout)


def place(lab, path):
    return ctl(lab, "where", path)["paths"][0]


def start(lab, source, lend="64M", **options):
    borrower, lender = lab.nodes("borrower", "lender")
    lender.lend(lend)
    borrower.mount(source, **options)
    borrower.wait_for(lender)
    return borrower, lender


@pytest.mark.threads
@pytest.mark.parametrize("strategy", ["non-inclusive", "exclusive"])
def test_warmed_pages_come_from_the_pool_until_they_are_evicted(lab, strategy):
    disk = lab.slow_disk(64)
    file = lab.make_file(disk.path / "file", 12 * MIB + 100)
    pages = 12 * MIB // PAGE + 1
    borrower, lender = start(lab, disk.path, filter="on", strategy=strategy)

    assert ctl(lab, "warm", file)["loaded_pages"] == pages
    assert lender.count("lender.stored") >= borrower.count("warm.loaded") == pages
    assert borrower.count("reads.pages") == resident_pages(file) == 0
    found = place(lab, file)
    assert (found["local_pages"], found["pooled_pages"], found["disk_pages"]) == (0, pages, 0)
    assert found["peers"] == [{"name": "lender", "pages": pages}]
    assert "at lender" in run(lab, "lendfsctl", "where", file).stdout

    with disk.counting() as reads:
        assert ctl(lab, "warm", file)["found_pages"] == pages
        lab.read(file, pattern="shuffle", length=6 * MIB)
    most = pages * 0.02 + min(borrower.passed_over(), pages // 4)
    assert borrower.count("reads.backing") <= most
    assert reads.pages <= most
    assert place(lab, file)["local_pages"] > 0

    assert ctl(lab, "evict", file)["evicted_pages"] > 0
    assert place(lab, file)["disk_pages"] == pages
    assert borrower.pooled() == 0
    wait_until(lambda: lender.count("lender.bytes") == 0, "the lender's memory to be freed")
    with disk.counting() as reads:
        lab.read(file)
    assert reads.pages >= pages


def test_an_interrupted_warm_goes_on_where_it_stopped(lab):
    disk = lab.slow_disk(64)
    file = lab.make_file(disk.path / "file", 24 * MIB)
    borrower, _ = start(lab, disk.path)
    disk.speed(100_000)

    with disk.counting() as reads:
        warm = lab.spawn([program("lendfsctl"), "warm", "--jobs=1", file], stderr=subprocess.PIPE,
                         preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        while " left" not in (line := warm.stderr.readline()):
            assert line
        wait_until(lambda: borrower.count("warm.loaded") > 0, "the first pages")
        warm.send_signal(signal.SIGINT)
        assert warm.wait(PATIENCE) == -signal.SIGINT
        assert "interrupted" in warm.stderr.read()

        assert not ctl(lab, "warm", "--jobs=1", "--timeout=0.2", file, status=1)["complete"]
        disk.speed(0)
        result = ctl(lab, "warm", file)
    assert result["complete"] and 0 < result["found_pages"] < result["pages"]
    assert reads.bytes <= 25 * MIB
    lab.read(file)


def test_the_pages_of_a_lender_that_dies_meanwhile_are_warmed_again(lab):
    disk = lab.slow_disk(64)
    file = lab.make_file(disk.path / "file", 24 * MIB)
    borrower, lasting, dying = lab.nodes("borrower", "lasting", "dying")
    for lender in lasting, dying:
        lender.lend("64M")
    borrower.mount(disk.path)
    borrower.wait_for(lasting, dying)
    disk.speed(100_000)
    warm = lab.spawn([program("lendfsctl"), "warm", "--jobs=1", file], stdout=subprocess.DEVNULL)
    wait_until(lambda: borrower.peer(dying)["pages"] > 0, "the lender to have some pages")
    dying.kill()
    borrower.wait_for(dying, state="down")
    disk.speed(0)
    assert warm.wait(PATIENCE) == 0
    assert place(lab, file)["peers"] == [{"name": "lasting", "pages": 24 * MIB // PAGE}]


def test_idle_links_of_a_large_cluster_are_opened_for_warming(lab):
    file = lab.make_file(lab.folder("data") / "file", MIB)
    borrower, lender = lab.nodes("borrower", "lender")
    lender.lend("16M")
    borrower.extra_config = "[peers]\n" + "".join(
        f"alias{i} = 127.0.0.1:{lender.port}\n" for i in range(70))
    borrower.mount(file.parent)
    assert borrower.peer(lender)["state"] == "idle"
    assert ctl(lab, "warm", file)["complete"]
    found = ctl(lab, "doctor", "-c", borrower.config)["findings"]
    assert sum("latency_us" in finding for finding in found if "peer" in finding) == 72


def test_the_timeout_holds_when_the_daemon_does_not_answer(lab):
    file = lab.make_file(lab.folder("data") / "file", MIB)
    borrower, _ = start(lab, file.parent)
    borrower.freeze()
    done = run(lab, "lendfsctl", "warm", "--timeout", "0.1", file)
    borrower.thaw()
    assert done.returncode == 1 and "time ran out" in done.stderr


def test_warming_in_the_background_returns_before_it_is_done(lab):
    file = lab.make_file(lab.folder("data") / "file", 4 * MIB)
    borrower, lender = start(lab, file.parent)
    lender.freeze()
    with Process(ctl(lab, "warm", "--background", file)["pid"]) as child:
        assert borrower.count("warm.loaded") == 0
        lender.thaw()
        assert child.ended()
    assert place(lab, file)["pooled_pages"] == 4 * MIB // PAGE
    done = run(lab, "lendfsctl", "warm", "--background", file.parent / "typo")
    assert_refused(done, 1, "typo: No such file")


def test_data_that_will_not_fit_is_announced_and_read_only_as_far_as_it_does(lab):
    file = lab.make_file(lab.slow_disk(96).path / "file", 32 * MIB)
    borrower, _ = start(lab, file.parent, lend="8M")
    done = run(lab, "lendfsctl", "warm", "--json", file)
    assert done.returncode == 1
    assert done.stderr.index("will not fit") < done.stderr.index("no room")
    pooled = json.loads(done.stdout)["pooled_pages"]
    assert pooled == place(lab, file)["pooled_pages"] > 6 * MIB // PAGE
    assert borrower.count("warm.backing") < 16 * MIB // PAGE


def test_what_lies_beyond_the_pools_room_is_not_even_opened(lab):
    data = lab.slow_disk(96).path
    with (data / "vast").open("wb") as vast:
        vast.truncate(1 << 40)
    shut = lab.make_file(data / "shut", PAGE)
    shut.chmod(0o600)
    start(lab, data, lend="8M")
    done = as_user(lab, "lendfsctl", "warm", "--json", "--jobs=1", data / "vast", shut)
    assert done.returncode == 1 and "no room" in done.stderr
    result = json.loads(done.stdout)
    assert result["errors"] == [] and result["pooled_pages"] > 6 * MIB // PAGE


def test_a_mount_without_lenders_says_so(lab):
    file = lab.make_file(lab.folder("data") / "file", MIB)
    node = lab.node("alone")
    node.mount(file.parent)
    done = run(lab, "lendfsctl", "warm", file)
    assert done.returncode == 1 and "no lender" in done.stderr
    assert node.count("warm.backing") == 0


def test_a_file_that_changes_after_warming_is_read_anew(lab):
    bare = lab.make_file(lab.folder("data") / "file", MIB)
    start(lab, bare.parent, at=lab.path / "mount")
    file = lab.path / "mount/file"
    for seed, through in enumerate([file, bare], 1):
        assert ctl(lab, "warm", file)["complete"]
        lab.make_file(through, MIB, seed=seed)
        lab.read(file, seed=seed)


def test_a_file_that_was_replaced_a_moment_ago_is_warmed_whole(lab):
    bare = lab.make_file(lab.folder("data") / "file", MIB)
    start(lab, bare.parent, at=lab.path / "mount")
    file = lab.path / "mount/file"
    for mib in 3, 2:
        replacement = lab.make_file(lab.folder("new") / "file", mib * MIB, seed=mib)
        file.stat()
        replacement.rename(bare)
        result = ctl(lab, "warm", file)
        assert result["loaded_pages"] == result["pages"] == mib * MIB // PAGE
        lab.read(file, seed=mib)


def test_warming_displaces_what_fills_the_pool(lab):
    data = lab.slow_disk(96).path
    old, new = (lab.make_file(data / name, mib * MIB) for name, mib in (("old", 7), ("new", 5)))
    start(lab, data, lend="8M")
    ctl(lab, "warm", old)
    for _ in range(2):
        drop_cache(old)
        lab.read(old, pattern="shuffle")
    assert ctl(lab, "warm", new)["complete"]
    assert place(lab, new)["pooled_pages"] == 5 * MIB // PAGE


def test_what_was_pooled_already_is_not_lost_to_the_rest_of_the_same_warm(lab):
    data = lab.slow_disk(96).path
    old, other, new = (lab.make_file(data / name, mib * MIB)
                       for name, mib in (("old", 3), ("other", 4), ("new", 3)))
    start(lab, data, lend="8M")
    ctl(lab, "warm", old)
    ctl(lab, "warm", other)
    result = ctl(lab, "warm", "--jobs=1", old, new)
    assert result["complete"] and result["found_pages"] + result["loaded_pages"] == result["pages"]
    assert place(lab, old)["pooled_pages"] == 3 * MIB // PAGE


def test_reading_warmed_pages_is_no_sign_that_local_ram_is_short(lab):
    file = lab.make_file(lab.slow_disk(96).path / "file", 2 * MIB)
    borrower, _ = start(lab, file.parent)
    ctl(lab, "warm", file)
    lab.read(file, pattern="shuffle")
    assert borrower.count("reads.peer_hits") > 0
    assert borrower.count("borrower.jobs_under_pressure") == 0
    drop_cache(file)
    lab.read(file, pattern="shuffle")
    wait_until(lambda: borrower.count("borrower.jobs_under_pressure"), "rereads to count")


def test_one_user_cannot_take_every_turn(lab):
    disk = lab.slow_disk(64)
    for number in range(3000):
        (disk.path / str(number)).write_bytes(b"x" * PAGE)
    file = lab.make_file(disk.path / "file", PAGE)
    file.chmod(0o644)
    lab.run(["sync", "--file-system", disk.path])
    start(lab, disk.path)

    def open_as(user):
        os.seteuid(user)
        try:
            return file.open("rb")
        finally:
            os.seteuid(0)

    def is_refused(opened):
        try:
            fcntl.ioctl(opened, STEER_POOL, bytes(48))
        except OSError as error:
            assert error.errno == errno.EBUSY
            return True
        return False

    with open_as(0) as ours, open_as(NOBODY) as theirs:
        disk.speed(300_000)
        warm = lab.spawn([program("lendfsctl"), "warm", "--quiet", "--jobs=64", disk.path])
        wait_until(lambda: is_refused(ours), "every turn to be taken")
        assert not any(is_refused(theirs) for _ in range(20))
    warm.kill()
    disk.speed(0)


def test_a_class_can_keep_files_out(lab):
    file = lab.make_file(lab.folder("data") / "file.tmp", MIB)
    borrower, lender = lab.nodes("borrower", "lender")
    lender.lend("16M")
    borrower.extra_config = "[class scratch]\npath = *.tmp\npolicy = none"
    borrower.mount(file.parent)
    done = run(lab, "lendfsctl", "warm", file)
    assert done.returncode == 1 and "class" in done.stderr
    assert borrower.count("warm.backing") == 0


def test_each_command_has_only_its_callers_rights(lab):
    data = lab.folder("data")
    public, secret, hidden = (lab.make_file(path, 64 * KIB) for path in
                              (data / "public", data / "secret", lab.folder("data/shut") / "file"))
    public.chmod(0o644)
    secret.chmod(0o600)
    hidden.parent.chmod(0o700)
    start(lab, data)

    def as_nobody(command):
        done = as_user(lab, "lendfsctl", command, "--json", data)
        result = json.loads(done.stdout)
        assert done.returncode == 1
        assert {(error["path"], error["error"]) for error in result["errors"]} == {
            (str(path), "Permission denied") for path in (secret, hidden.parent)}
        return result

    def pooled():
        return [place(lab, file)["pooled_pages"] for file in (public, secret, hidden)]

    as_nobody("warm")
    assert pooled() == [16, 0, 0]
    ctl(lab, "warm", data)
    seen = as_nobody("where")["paths"][0]
    assert (seen["files"], seen["pooled_pages"]) == (1, 16)
    assert seen["local_pages"] in (None, 0)
    as_nobody("evict")
    assert pooled() == [0, 16, 16]


def test_trees_lists_and_odd_names(lab):
    data = lab.folder("data")
    names = ["plain", "two\nlines", "\x1b[31mred", "not utf-8 \udcff", "-dash", "deep/er"]
    lab.folder("data/deep")
    for name in names:
        (data / name).write_bytes(b"x" * 5000)
    (data / "empty").touch()
    os.link(data / "plain", data / "deep/again")
    os.mkfifo(data / "fifo")
    (data / "deep/up").symlink_to("..")
    (data / "away").symlink_to(lab.secret)
    start(lab, data)

    result = ctl(lab, "warm", data, data / "deep")
    assert (result["files"], result["pooled_pages"], result["skipped_links"]) == (7, 12, 2)
    result = ctl(lab, "warm", "--follow", data / "deep")
    assert (result["files"], result["found_pages"], result["skipped_foreign"]) == (7, 12, 1)
    text = run(lab, "lendfsctl", "where", "--files", data).stdout
    assert "two\\x0alines" in text and "\\x1b[31mred" in text and "\x1b" not in text
    assert len(ctl(lab, "where", "--files", data)["paths"]) == 7

    assert ctl(lab, "evict", "-", input="\0".join(names), cwd=data)["evicted_pages"] == 12
    assert ctl(lab, "warm", "-", input="plain\r\n\n-dash\n", cwd=data)["loaded_pages"] == 4
    assert ctl(lab, "warm", "-", input="")["files"] == 0

    (data / "loop").symlink_to("loop")
    for path, cause in [(lab.secret, "not in a lendfs mount"), (data / "typo", "No such file"),
                        (data / "fifo", "regular file"), (data / "loop", "symbolic links")]:
        for command in "warm", "evict", "where":
            assert_refused(run(lab, "lendfsctl", command, path), 1, path, cause)
    assert ctl(lab, "warm", "--follow", data, status=1)["pooled_pages"] == 12


@pytest.mark.parametrize("arguments, word", [
    ([], "needs a path"), (["--jobs=0", "."], "--jobs"), (["--timeout=soon", "."], "--timeout")])
def test_wrong_usage(lab, arguments, word):
    assert_refused(run(lab, "lendfsctl", "warm", *arguments), 2, word)


def test_a_store_that_beats_the_lenders_does_not_stop_warming(lab):
    file = lab.make_file(lab.folder("data") / "file", 2 * MIB)
    borrower, lender = lab.nodes("borrower", "lender")
    lender.lend("64M")
    relay = borrower.relay_to(lender)
    relay.delay(20)
    borrower.mount(file.parent)

    def is_slow():
        ctl(lab, "evict", file)
        lab.read(file, pattern="shuffle")
        run(lab, "lendfsctl", "warm", file)
        drop_cache(file)
        lab.read(file, pattern="shuffle")
        return borrower.peer(lender)["state"] == "slow"

    wait_until(is_slow, "the lender to be found slow")
    ctl(lab, "evict", file)
    done = run(lab, "lendfsctl", "warm", file)
    assert done.returncode == 0 and "slower than the backing store" in done.stderr
    assert place(lab, file)["pooled_pages"] == 2 * MIB // PAGE


@pytest.mark.parametrize("outside_changes", ["check", "never"])
def test_measure_times_each_step_of_a_hit(lab, outside_changes):
    file = lab.make_file(lab.slow_disk(96).path / "file", MIB)
    borrower, lender = start(lab, file.parent, outside_changes=outside_changes)
    result = ctl(lab, "measure", "--count=100", file)
    assert result["peer"] == "lender" and result["transport"] == borrower.peer(lender)["transport"]
    assert all(result["steps"][step]["median_us"] > 0
               for step in ("fuse", "network", "verify", "hit", "local", "store"))
    assert borrower.count("reads.peer_hits") > 0 and borrower.count("reads.direct") > 0
    assert "to the lender and back" in run(lab, "lendfsctl", "measure", "--count=20", file).stdout
    assert_refused(run(lab, "lendfsctl", "measure", file.parent), 1, "needs a file")
    lab.read(file)


@pytest.mark.threads
def test_measure_streams_from_the_pool_and_from_the_store(lab):
    disk = lab.slow_disk(96)
    file = lab.make_file(disk.path / "file", 20 * MIB + 100)
    small = lab.make_file(disk.path / "small", 16 * MIB - 1)
    borrower, _ = start(lab, disk.path, fallback="off")
    with disk.counting() as reads:
        result = ctl(lab, "measure", "--stream", "--jobs=3", file)
    trials = result["trials"]
    assert result["length"] == 20 * MIB
    assert [(trial["source"], trial["streams"]) for trial in trials] == [
        ("pool", 1), ("pool", 3), ("store", 1), ("store", 3)]
    assert all(trial["mb_per_second"] > 0 and trial["cpu_seconds_per_gb"] >= 0 for trial in trials)
    pooled = sum(trial["bytes"] - trial["store_bytes"] for trial in trials[:2])
    assert 0 < pooled == borrower.count("reads.peer_hits") * PAGE
    assert all(trial["store_bytes"] == trial["bytes"] for trial in trials[2:])
    assert reads.bytes >= 20 * MIB + sum(trial["bytes"] for trial in trials[2:])
    assert resident_pages(file) == 0

    assert_refused(run(lab, "lendfsctl", "measure", "--stream", small), 1, "16 MiB or more")
    assert_refused(run(lab, "lendfsctl", "measure", "--jobs=2", file), 2, "goes with --stream")


def test_measure_streams_what_fits_the_pool_and_can_pass_it_by_on_any_mount(lab):
    disk = lab.slow_disk(96)
    file = lab.make_file(disk.path / "file", 60 * MIB)
    start(lab, disk.path, lend="40M", outside_changes="never")
    lines = run(lab, "lendfsctl", "measure", "--stream", "--jobs=1", file).stdout.splitlines()
    assert 16 <= float(lines[0].partition(" over ")[2].split()[0]) <= 20
    pool, store = (line.split() for line in lines[-2:])
    assert pool[:2] == ["pool", "1"] and (store[0], store[-1]) == ("store", "100.0%")
