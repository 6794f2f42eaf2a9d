"""Changes behind the mount are seen, and changes through it cost only what they touch."""

import contextlib
import errno
import fcntl
import multiprocessing
import os
import random
import threading
import time

import pytest

from harness import MIB, PAGE, drop_cache, resident_pages, wait_until, within_passes
from scenarios.outside import SETTLING, pages_read, settled_file, stat_afresh
from scenarios.outside import node, sides  # noqa: F401 (fixtures)
from scenarios.stores import ALICE, TEAM, Child, as_user, fails, forget, make_store, meanwhile, opened
from scenarios.stores import store  # noqa: F401 (a fixture)

# flake8: noqa: F811

KERNEL_TICK = 0.011


def overwrite(path, data):
    """Changes the bytes, and neither the size nor the mtime."""
    before = path.stat()
    with opened(path) as fd:
        os.write(fd, data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_change_that_keeps_size_and_mtime_is_seen_at_the_next_open(sides):
    through, behind = settled_file(sides, bytes(3 * PAGE))
    for i in range(200):
        data = bytes([i]) * 3 * PAGE
        overwrite(behind, data)
        assert through.read_bytes() == data


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_change_is_seen_at_the_next_lock(sides, lock):
    through, behind = settled_file(sides, b"000")
    with opened(through) as fd:
        for data in b"111", b"222", b"longer":
            overwrite(behind, data)
            lock(fd, fcntl.LOCK_EX)
            assert os.pread(fd, 100, 0) == data
            lock(fd, fcntl.LOCK_UN)


def test_a_write_of_our_own_does_not_hide_an_earlier_change(sides):
    through, behind = settled_file(sides, b"a" * 2 * PAGE)
    with opened(through) as fd:
        overwrite(behind, b"b" * PAGE)
        os.pwrite(fd, b"c" * PAGE, PAGE)
    assert through.read_bytes() == b"b" * PAGE + b"c" * PAGE


@pytest.mark.threads
@pytest.mark.parametrize("size", [PAGE, 10])
def test_a_page_that_is_invalidated_and_read_under_a_write_shows_that_write(lab, size):
    # With timestamps of whole seconds, what was read of a new file is dropped at its next open.
    store = make_store(lab, "ext4", features=["-I", 128])
    file = lab.node("a").mount(store, at=lab.path / "mount") / "f"
    (store / "f").write_bytes(b"o" * PAGE)
    with opened(file) as fd, contextlib.ExitStack() as later:
        assert os.pread(fd, PAGE, 0) == b"o" * PAGE
        lab.run(["fsfreeze", "--freeze", store])
        try:
            writer = Child(lambda: os.pwrite(fd, b"n" * size, 0))
            wait_until(lambda: os.pread(fd, 1, 0) == b"n", "the kernel to copy the bytes")
            os.pread(later.enter_context(opened(file, os.O_RDONLY)), PAGE, 0)
        finally:
            lab.run(["fsfreeze", "--unfreeze", store])
        assert writer.result() == size
        assert os.pread(fd, PAGE, 0) == (b"n" * size).ljust(PAGE, b"o")


def test_a_write_to_one_record_hides_no_other_client_s_from_its_lock(lab):
    behind = lab.folder("data") / "f"
    behind.write_bytes(b"o" * 2 * PAGE)
    store = lab.bindfs(behind.parent, lab.path / "store", options=["-o", "direct_io"])
    through = lab.node("a").mount(store, at=lab.path / "mount") / "f"
    with opened(through) as ours, opened(behind) as theirs:
        time.sleep(SETTLING)
        assert os.pread(ours, PAGE, PAGE) == b"o" * PAGE
        os.pwrite(ours, b"a" * PAGE, 0)
        os.pwrite(theirs, b"b" * PAGE, PAGE)
        os.fsync(ours)
        fcntl.lockf(ours, fcntl.LOCK_EX, PAGE, PAGE)
        assert os.pread(ours, PAGE, PAGE) == b"b" * PAGE


def test_a_record_lock_shows_a_local_write_that_ours_overlapped(lab):
    store = make_store(lab, "ext4", features=["-I", 128])  # whose ticks last a second
    (store / "f").write_bytes(b"o" * 2 * PAGE)
    through = lab.node("a").mount(store, at=lab.path / "mount") / "f"
    with opened(through) as ours, opened(store / "f") as theirs:
        time.sleep(2.1)
        assert os.pread(ours, PAGE, PAGE) == b"o" * PAGE
        os.pwrite(ours, b"a" * PAGE, 0)
        os.pwrite(theirs, b"b" * PAGE, PAGE)
        fcntl.lockf(ours, fcntl.LOCK_EX, PAGE, PAGE)
        assert os.pread(ours, PAGE, PAGE) == b"b" * PAGE


def test_an_open_follows_names_that_changed_behind_the_mount(sides):
    through, behind = sides
    with fails(errno.ENOENT):
        (through / "f").read_text()
    (behind / "f").write_text("first")
    with (through / "f").open() as first:
        (behind / "new").write_text("again")
        (behind / "new").rename(behind / "f")
        assert ((through / "f").read_text(), first.read()) == ("again", "first")
        (behind / "f").unlink()
        with fails(errno.ENOENT):
            (through / "f").read_text()

    for version in "one", "two":
        (behind / version).mkdir()
        (behind / version / "f").write_text(version)
        (behind / "link").unlink(missing_ok=True)
        (behind / "link").symlink_to(version)
        assert (through / "link" / "f").read_text() == version
    (behind / "one").rename(behind / "old")
    (behind / "two").rename(behind / "one")
    assert (through / "one" / "f").read_text() == "two"
    (behind / "one").rename(behind / "two")
    (behind / "old").rename(behind / "one")
    assert (through / "one" / "f").read_text() == "one"


def test_a_file_that_is_replaced_without_pause_always_opens(sides):
    through, behind = sides
    (behind / "f").write_text("0" * 50)

    def replace():
        for i in range(500):
            (behind / "new").write_text(str(i % 10) * 50)
            (behind / "new").rename(behind / "f")

    writer = Child(replace)
    while not writer.done():
        text = (through / "f").read_text()
        assert text == text[0] * 50
    writer.result()


@pytest.mark.threads
@pytest.mark.parametrize("how", ["rename", "unlink"])
def test_a_file_that_keeps_being_replaced_is_never_stale_to_several_readers(sides, how):
    through, behind = settled_file(sides, b"0")
    newest = multiprocessing.RawValue("i")

    def read():
        least = newest.value
        with contextlib.suppress(*[FileNotFoundError] * (how == "unlink")):
            assert int(through.read_bytes()) >= least

    with meanwhile([read] * 3, user=ALICE) as going:  # not the owner, so ACLs are asked for
        while going():
            new = behind.with_name("new")
            new.write_bytes(b"%d" % (newest.value + 1))
            if how == "unlink":
                behind.unlink()
            new.rename(behind)
            newest.value += 1


def test_a_stat_that_was_sent_back_does_not_excuse_an_open_from_its_checks(sides):
    through, behind = sides
    for name in "d", "e":
        (behind / name).mkdir()
        (behind / name / "f").write_text(name)
    (through / "d").stat()

    def replace(text):
        (behind / "new").write_text(text)
        (behind / "new").rename(behind / "f")

    def send_back():
        replace("first")
        (through / "f").stat()
        replace("second")
        stat_afresh(through / "f")

    send_back()
    replace("third")
    assert (through / "f").read_text() == "third"
    send_back()
    (behind / "d").rename(behind / "old")
    (behind / "e").rename(behind / "d")
    assert (through / "d" / "f").read_text() == "e"


def test_a_reused_inode_number_gets_no_old_pages(sides):
    through, behind = (side / "f" for side in sides)
    for i in range(50):
        behind.write_bytes(bytes([i]) * PAGE)
        os.utime(behind, (1, 1))
        assert through.read_bytes() == bytes([i]) * PAGE
        behind.unlink()


def test_a_right_revoked_behind_the_mount_is_gone_at_the_next_open(sides):
    through, behind = settled_file(sides, b"secret")
    for path, closed, usual in (behind, 0o600, 0o644), (behind.parent, 0o700, 0o755):
        assert as_user(ALICE, through.read_bytes) == b"secret"
        path.chmod(closed)
        with fails(errno.EACCES):
            as_user(ALICE, through.read_bytes)
        path.chmod(usual)
        wait_until(lambda: as_user(ALICE, lambda: os.access(through, os.R_OK)))


def test_a_group_that_is_shut_out_behind_the_mount_is_refused_at_the_next_open(sides):
    through, behind = settled_file(sides, b"secret")
    os.chown(behind, 0, TEAM)
    assert as_user(ALICE, through.read_bytes, [TEAM]) == b"secret"
    behind.chmod(0o604)
    with fails(errno.EACCES):
        as_user(ALICE, through.read_bytes, [TEAM])


def test_a_refused_open_does_not_excuse_the_next_from_its_checks(sides):
    through, behind = settled_file(sides, b"secret")
    (sides[1] / "d").mkdir()
    (sides[1] / "d" / "g").write_text("secret")
    os.chown(behind, ALICE, ALICE)
    os.chown(sides[1] / "d", ALICE, ALICE)

    def work():
        files = through, sides[0] / "d" / "g"
        for file in files:
            file.read_text()
        for path in behind, sides[1] / "d":
            path.chmod(0)
        for file in files:
            with fails(errno.EACCES):
                file.read_text()

    as_user(ALICE, work)


def test_one_process_s_groups_do_not_serve_another_of_the_same_user(sides):
    through, behind = settled_file(sides, b"secret")
    os.chown(behind.parent, 0, TEAM)

    def read(groups):
        return as_user(ALICE, through.read_bytes, groups)

    assert read([]) == b"secret"
    behind.parent.chmod(0o750)
    for _ in range(5):
        assert read([TEAM]) == b"secret"
    with fails(errno.EACCES):
        read([])


def test_changes_through_the_mount_keep_the_cache(sides, node):
    through, _ = settled_file(sides, b"a" * 256 * PAGE)
    before = pages_read(node), node.count("files.outside_changes")
    for change in [lambda fd: os.pwrite(fd, b"b" * 10, 5), os.fsync, os.utime,
                   lambda fd: os.fchmod(fd, 0o640), lambda fd: os.fchown(fd, 1, 1),
                   lambda fd: os.setxattr(fd, "trusted.a", b"a"),
                   lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX),
                   lambda _: os.link(through, through.with_name("g")),
                   lambda _: through.unlink(), lambda _: through.with_name("g").rename(through)]:
        with opened(through.with_name("f" if through.exists() else "g")) as fd:
            change(fd)
    assert through.read_bytes() == b"a" * 5 + b"b" * 10 + b"a" * (256 * PAGE - 15)
    assert node.count("files.outside_changes") == before[1]
    # The kernel may evict a few pages of its own accord.
    assert pages_read(node) - before[0] < 128


def test_a_new_file_keeps_its_cache_once_its_stamp_has_settled(sides, node):
    through, behind = (side / "f" for side in sides)
    behind.write_bytes(b"a" * 256 * PAGE)
    through.read_bytes()
    time.sleep(SETTLING)
    through.read_bytes()
    before = pages_read(node)
    for _ in range(5):
        through.read_bytes()
    assert pages_read(node) - before < 256


def test_early_reads_of_a_new_file_do_not_cost_what_is_read_later(sides, node):
    through, behind = (side / "f" for side in sides)
    behind.write_bytes(b"a" * 256 * PAGE)
    with opened(through, os.O_RDONLY) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        for page in 0, 254:
            os.pread(fd, PAGE, page * PAGE)
        time.sleep(SETTLING)
        os.pread(fd, PAGE, PAGE)
        stat_afresh(through)  # which waits for pages that are being dropped
        assert os.pread(fd, 256 * PAGE, 0) == b"a" * 256 * PAGE
    before = pages_read(node)
    assert through.read_bytes() == b"a" * 256 * PAGE
    assert pages_read(node) - before < 128


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_locks_exclude_programs_behind_the_mount(sides, lock):
    def wait(path):
        with opened(path) as fd:
            with fails(errno.EAGAIN):
                lock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            (sides[1] / "refused").touch()
            lock(fd, fcntl.LOCK_EX)
        (sides[1] / "refused").unlink()

    for holding, waiting in sides, reversed(sides):
        with opened(holding / "f") as fd:
            lock(fd, fcntl.LOCK_EX)
            child = Child(lambda: wait(waiting / "f"))
            wait_until(lambda: (sides[1] / "refused").exists() or child.done())
            assert not child.done()
            lock(fd, fcntl.LOCK_UN)
            child.result()


def test_more_waiters_than_threads_starve_nobody(sides):
    through, _ = sides
    arrived, granted = [], []

    def wait():
        with opened(through / "f") as fd:
            arrived.append(fd)
            fcntl.flock(fd, fcntl.LOCK_EX)
            granted.append(fd)

    with opened(through / "f") as fd:
        fcntl.flock(fd, fcntl.LOCK_EX)
        waiters = [threading.Thread(target=wait, daemon=True) for _ in range(200)]
        for waiter in waiters:
            waiter.start()
        wait_until(lambda: len(arrived) == len(waiters))
        (through / "other").write_text("served")
        assert ((through / "other").read_text(), granted) == ("served", [])
    wait_until(lambda: len(granted) == len(waiters))


def test_with_checks_off_only_changes_through_the_mount_are_seen(lab):
    sides = lab.path / "mount", lab.folder("data")
    node = lab.node("a")
    node.mount(sides[1], at=sides[0], outside_changes="never")
    through, behind = settled_file(sides, b"old" * PAGE)
    overwrite(behind, b"new")
    through.read_bytes()
    assert node.count("files.outside_changes") == 0

    with through.open("rb") as held:
        through.unlink()
        with fails(errno.ENOENT):
            through.stat()
        through.write_text("ours")
        assert (through.read_text(), os.listdir(sides[0])) == ("ours", ["f"])
        os.posix_fadvise(held.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert held.read() == b"new" + b"old" * (PAGE - 1)


def test_the_backing_file_is_not_cached_a_second_time(lab):
    disk = lab.disk(64)
    mount = lab.node("a").mount(disk.path, at=lab.path / "mount")
    lab.read(mount / lab.make_file(disk.path / "read", 8 * MIB).name)
    assert resident_pages(disk.path / "read") == 0
    (mount / "written").write_bytes(b"x" * (8 * MIB + 1))
    wait_until(lambda: resident_pages(disk.path / "written") <= 1, "the copy to be dropped")
    assert resident_pages(disk.path / "written") == 1  # or an append would wait for the disk


@pytest.mark.threads
def test_pooled_pages_outlive_their_inode_and_its_renaming_but_not_its_bytes(lab):
    a, b = lab.nodes("a", "b")
    data, cap = lab.slow_disk(64).path, lab.cap(8)
    lab.make_file(data / "f", 16 * MIB)
    b.lend("64M")
    mount = a.mount(data, at=lab.path / "mount", filter="off")
    a.wait_for(b)

    def fill_pool():
        lab.read(mount / "f", cap, pattern="shuffle", block=4 * PAGE, threads=8)
        return a.pooled() > 3000

    def forget_all():
        a.settle()
        drop_cache(mount / "f")
        forget(lab, mount)

    within_passes(fill_pool, "the file to be pooled")
    forget_all()
    pooled = a.pooled()
    (mount / "f").rename(mount / "g")
    forget(lab, mount)
    (mount / "g").chmod(0o600)
    (mount / "g").rename(mount / "f")
    with opened(mount / "f") as fd:
        os.pwrite(fd, os.pread(fd, PAGE, PAGE), PAGE)
    assert a.pooled() > pooled * 0.95

    forget_all()
    lab.write(data / "f", 16 * MIB, seed=1, block=MIB)
    lab.read(mount / "f", cap, block=MIB, seed=1)

    forget_all()
    (mount / "f").unlink()
    wait_until(lambda: a.pooled() == 0, "the deleted file's pages to go")


@pytest.mark.threads
def test_a_storm_of_changes_on_both_sides_leaves_them_alike(lab):
    sides = lab.path / "mount", make_store(lab, "tmpfs")
    lab.node("a").mount(sides[1], at=sides[0], prefix=["prlimit", "--nofile=128:128"])

    def use(path, chance):
        # Under the lock no write overlaps another, or shares its tick, so each must show.
        with opened(path) as fd:
            fcntl.flock(fd, fcntl.LOCK_EX)
            time.sleep(KERNEL_TICK if path.is_relative_to(sides[1]) else 0)
            chance.choice([
                lambda: os.pwrite(fd, chance.randbytes(chance.randrange(3 * PAGE)), PAGE // 2),
                lambda: os.ftruncate(fd, chance.randrange(2 * PAGE))])()
            os.read(fd, 4 * PAGE)

    def storm(top, seed):
        chance = random.Random(seed)
        for _ in range(600):
            a, b = (top.joinpath(*chance.choices("xyz", k=chance.randint(1, 3))) for _ in "ab")
            try:
                chance.choice([a.mkdir, a.mkdir, a.rmdir, a.unlink, a.read_bytes, a.stat,
                               lambda: a.rename(b), lambda: os.link(a, b), lambda: os.listdir(a),
                               lambda: use(a, chance), lambda: use(a, chance)])()
            except OSError as error:
                assert error.errno not in (errno.EIO, errno.EBADF, errno.ENOTCONN, errno.ENFILE)

    for child in [Child(lambda: storm(sides[seed == 0], seed)) for seed in range(5)]:
        child.result()

    def tree(top):
        return {path.relative_to(top): path.is_dir() or path.read_bytes()
                for path in top.rglob("*")}

    time.sleep(1.1)  # until the kernel has to look names up again
    assert tree(sides[0]) == tree(sides[1])
