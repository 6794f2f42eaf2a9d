"""Two clients of a real NFS server, in the guest, each with lendfs over its mount: one private and
one as a volume, which opens small files in its own way."""

import errno
import fcntl
import itertools
import os
import shutil
import tempfile
import time
from pathlib import Path

import pytest

from harness import MIB, PAGE, wait_until
from harness.volume import Volume
from scenarios.stores import ALICE, BOB, TEAM, Child, as_user, fails, meanwhile, opened

pytestmark = [pytest.mark.guest, pytest.mark.needs("rpc.nfsd", "rpc.mountd", "exportfs")]

TICK = 0.02  # longer than the server's timestamps take to move


@pytest.fixture(scope="module")
def export(module_lab):
    """A directory that is served with root_squash."""
    lab, folder = module_lab, module_lab.folder("export")
    folder.chmod(0o777)
    lab.run(["sh", "-ec", """
        mount -t tmpfs none /var/lib/nfs
        mkdir /var/lib/nfs/v4recovery
        touch /var/lib/nfs/etab
        # Both mounts are one client to the server, which would never recall its delegations.
        echo 0 >/proc/sys/fs/leases-enable
        # Debian's settings have the server ignore the groups that a client sends.
        [ ! -e /etc/nfs.conf ] || mount --bind /dev/null /etc/nfs.conf
        modprobe -a nfsd nfsv4
        mount -t nfsd none /proc/fs/nfsd
        exportfs -o rw,async,root_squash,no_subtree_check,fsid=0 "127.0.0.1:$0"
        """, folder])
    lab.spawn(["rpc.mountd", "--foreground", "-N", "2", "-N", "3"])
    # With more than one thread, Linux 6.1's server now and then forgets a lock that was taken just
    # after an unlock. It does so to a bare client too.
    lab.run(["rpc.nfsd", "-N", "3", "--host", "127.0.0.1", "--grace-time", "10", "1"])
    Path("/proc/fs/nfsd/v4_end_grace").write_text("Y\n")
    yield folder
    lab.run(["sh", "-ec", """
        rpc.nfsd 0
        exportfs -ua
        umount -l /proc/fs/nfsd /var/lib/nfs
        [ ! -e /etc/nfs.conf ] || umount -l /etc/nfs.conf
        echo 1 >/proc/sys/fs/leases-enable
        """])


@pytest.fixture(scope="module")
def nodes(module_lab, export):
    nodes = module_lab.nodes("a", "b")
    for node in nodes:
        client = module_lab.folder(node.name)
        module_lab.run(["mount", "-t", "nfs4", "-o", "nosharecache", "127.0.0.1:/", client])
        node.mount(client, volume="none" if node.name == "a" else "data")
    yield nodes
    for node in nodes:
        node.close()
        module_lab.run(["umount", node.mountpoint])


@pytest.fixture
def sides(export, nodes):
    """One empty directory: on the server, and through each mount."""
    folder = Path(tempfile.mkdtemp(dir=export))
    folder.chmod(0o777)
    return [folder] + [node.mountpoint / folder.name for node in nodes]


@pytest.mark.both_kernels
def test_what_one_client_closes_the_other_reads_at_its_next_open(sides):
    server, a, b = (side / "f" for side in sides)
    a.write_bytes(bytes(2 * PAGE))
    for i, (writer, reader) in enumerate([(a, b), (b, a), (server, a), (server, b)] * 2):
        reader.read_bytes()
        time.sleep(TICK)
        with opened(writer, os.O_WRONLY) as fd:
            os.write(fd, bytes([i + 1]) * 2 * PAGE)
            os.utime(fd, (1, 1))
        assert reader.read_bytes() == bytes([i + 1]) * 2 * PAGE


def test_a_new_size_is_right_at_the_next_open_among_other_readers(sides):
    server, *clients = (side / "f" for side in sides)
    server.write_bytes(b"x")
    with meanwhile([path.read_bytes for path in clients * 2], seconds=3) as going:
        for size in itertools.cycle([3 * PAGE + 1, PAGE + 2, PAGE + 1, 5 * PAGE, 7]):
            server.write_bytes(b"x" * size)
            for path in clients:
                with opened(path, os.O_RDONLY) as fd:
                    found = os.pread(fd, size + 1, 0)
                assert (len(found), found.count(b"x")) == (size, size), path
            if not going():
                break


@pytest.mark.both_kernels
def test_a_file_that_the_other_client_replaces_is_new_at_the_next_open(sides):
    _, a, b = sides
    for i in range(4):
        (a / "new").write_text(f"version {i}")
        (a / "new").rename(a / "f")
        assert (b / "f").read_text() == f"version {i}"


def test_our_own_writes_do_not_look_like_another_client_s(sides, nodes):
    file = sides[1] / "f"
    before = nodes[0].count("files.outside_changes")
    file.write_bytes(b"a" * 8 * PAGE)
    for i in range(5):
        with opened(file) as fd:
            os.pwrite(fd, b"b" * PAGE, i * PAGE)
            assert file.read_bytes() == b"b" * (i + 1) * PAGE + b"a" * (7 - i) * PAGE
    file.rename(file.with_name("g"))
    assert file.with_name("g").read_bytes() == (sides[0] / "g").read_bytes()
    assert nodes[0].count("files.outside_changes") == before


def test_our_own_renames_and_unlinks_hide_no_other_client_s_write(sides):
    server, ours, _ = sides
    (ours / "f").write_bytes(b"one")
    os.link(ours / "f", ours / "link")
    assert (ours / "f").read_bytes() == b"one"
    time.sleep(TICK)
    (server / "f").write_bytes(b"two")
    (ours / "f").rename(ours / "g")
    assert (ours / "g").read_bytes() == b"two"

    time.sleep(0.1)  # until the stamp is trusted
    assert (ours / "g").read_bytes() == b"two"
    (ours / "link").unlink()
    time.sleep(TICK)
    (server / "g").write_bytes(b"six")
    assert (ours / "g").read_bytes() == b"six"


@pytest.mark.parametrize("lock", [fcntl.lockf, fcntl.flock])
def test_two_clients_lock_and_append_to_one_file(sides, lock):
    def count(path):
        with opened(path, os.O_RDWR | os.O_APPEND) as fd:
            for _ in range(20):
                lock(fd, fcntl.LOCK_EX)
                last = int(os.pread(fd, 1 << 16, 0).split()[-1])
                os.write(fd, b"%d\n" % (last + 1))
                lock(fd, fcntl.LOCK_UN)
                time.sleep(TICK if last % 3 else 0)  # or the other would seldom get a turn

    (sides[1] / "log").write_text("0\n")
    for child in [Child(lambda: count(side / "log")) for side in sides[1:]]:
        child.result()
    for side in sides:
        assert (side / "log").read_text().split() == [str(i) for i in range(41)], side


def test_a_file_deleted_on_the_server_is_stale_only_to_those_who_hold_it(sides):
    server, a, _ = sides
    (server / "f").write_bytes(b"o" * 64 * PAGE)
    with opened(a / "f", os.O_RDONLY) as fd:
        (server / "f").unlink()
        (server / "f").write_text("new")
        assert (a / "f").read_text() == "new"
        # An NFSv4 server may keep the file for a client that has it open.
        try:
            assert os.pread(fd, PAGE, 40 * PAGE) == b"o" * PAGE
        except OSError as error:
            assert error.errno in (errno.ESTALE, errno.EIO)

    for text in "first", "second":
        (server / "d").mkdir()
        (server / "d" / "f").write_text(text)
        wait_until((a / "d").exists, "the client to see the directory")
        assert (a / "d" / "f").read_text() == text
        shutil.rmtree(server / "d")
    with fails(errno.ENOENT):
        (a / "d" / "f").read_text()


def test_a_tree_can_be_removed_as_soon_as_its_files_are_closed(sides):
    server, a, _ = sides
    for _ in range(10):
        (a / "d").mkdir()
        (a / "d" / "f").write_text("brief")
        (a / "d" / "f").unlink()
        (a / "d").rmdir()
    assert os.listdir(server) == []


def test_a_private_tree_serves_its_owner_and_not_the_squashed_root(sides):
    server, a, _ = sides
    home = a / "home"

    def settle_in():
        home.mkdir(0o700)
        (home / "d").mkdir()
        (home / "d" / "f").write_text("private")
        (home / "d" / "f").rename(home / "f")
        with opened(home / "f") as fd:
            fcntl.lockf(fd, fcntl.LOCK_EX)
            os.fsync(fd)
        return sorted(os.listdir(home)), (home / "f").read_text()

    assert as_user(ALICE, settle_in) == (["d", "f"], "private")
    assert (server / "home" / "f").stat().st_uid == ALICE
    for intruder in 0, BOB:
        assert as_user(ALICE, (home / "f").read_text) == "private"
        for action in (home / "f").read_text, lambda: os.listdir(home), (home / "new").touch:
            with fails(errno.EACCES):
                as_user(intruder, action)


def test_the_server_hears_of_supplementary_groups(sides):
    server, a, _ = sides
    (server / "team").mkdir()
    os.chown(server / "team", 0, TEAM)
    (server / "team").chmod(0o770)
    as_user(BOB, lambda: (a / "team" / "f").write_text("ours"), [TEAM])
    assert (server / "team" / "f").read_text() == "ours"


@pytest.mark.needs("setfacl")
@pytest.mark.parametrize("side", [1, 2])
def test_an_acl_that_denies_a_group_holds(lab, sides, side):
    server, ours = sides[0], sides[side]
    (server / "d").mkdir()
    for path, mode, rights in (("f", 0o666, "---"), ("d/f", 0o666, "rw-"), ("d", 0o777, "r-x")):
        (server / path).touch()
        (server / path).chmod(mode)
        lab.run(["setfacl", "-m", f"g:{TEAM}:{rights}", server / path])
    as_user(ALICE, (ours / "f").read_text)
    for action in ((ours / "f").read_text, lambda: (ours / "f").write_text("changed"),
                   lambda: os.truncate(ours / "f", 1), (ours / "d/f").unlink,
                   (ours / "d/new").mkdir):
        with fails(errno.EACCES):
            as_user(ALICE, action, [TEAM])


def test_a_name_that_another_user_has_reached_is_no_way_past_an_acl(lab, sides):
    (sides[0] / "closed").mkdir()
    (sides[0] / "closed/f").write_text("secret")
    lab.run(["setfacl", "-m", f"g:{TEAM}:---", sides[0] / "closed"])
    (sides[1] / "closed/f").stat()
    time.sleep(1.1)

    def read_through_a_descriptor():
        fd = os.open(sides[1] / "closed/f", os.O_PATH)
        time.sleep(1.1)
        return os.read(os.open(f"/proc/self/fd/{fd}", os.O_RDONLY), 100)

    with fails(errno.EACCES):
        as_user(ALICE, read_through_a_descriptor, [TEAM])


def test_root_s_refused_look_leaves_a_job_its_working_directory(lab, sides):
    job = sides[1] / "home/job"
    (sides[0] / "home/job").mkdir(parents=True)
    for path in sides[0] / "home/job", sides[0] / "home":
        os.chown(path, ALICE, ALICE)
        path.chmod(0o700)
    signs = lab.folder("signs")
    signs.chmod(0o777)

    def work():
        os.chdir(job)
        (signs / "inside").touch()
        wait_until((signs / "looked").exists, "root's look")
        return os.getcwd()

    child = Child(work, ALICE)
    wait_until((signs / "inside").exists, "the job")
    time.sleep(1.1)
    for action in job.stat, (job / "f").stat, lambda: os.listdir(job):
        with fails(errno.EACCES):
            action()
    (signs / "looked").touch()
    assert child.result() == str(job)


@pytest.mark.parametrize("room_returns", [False, True])
def test_a_close_fails_if_the_server_refused_writes_in_the_background(lab, export, room_returns):
    small = export / f"small{room_returns}"
    small.mkdir()
    lab.run(["mount", "-t", "tmpfs", "-o", "size=256k", "none", small])
    share = f"127.0.0.1:{small}"
    lab.run(["exportfs", "-o", f"rw,async,no_subtree_check,fsid={1 + room_returns}", share])
    node, client = lab.node("writer"), lab.folder("client")
    try:
        lab.run(["mount", "-t", "nfs4", f"127.0.0.1:/{small.name}", client])
        node.mount(client)
        (small / "filler").write_bytes(bytes(256 << 10))
        with fails(errno.ENOSPC), opened(client / "f") as fd:
            os.write(fd, b"x" * 4 * PAGE)
            wait_until(lambda: "were lost" in node.log(), "the writeback to fail")
            if room_returns:
                (small / "filler").unlink()
                os.write(fd, b"x" * PAGE)
    finally:
        node.close()
        lab.run(["umount", "-l", client], check=False)
        lab.run(["exportfs", "-u", share])
        lab.run(["umount", "-l", small])


def test_the_nfs_server_is_refused_a_mount(lab, export):
    mount, node, client = export / "cached", lab.node("exported"), lab.folder("client")
    (lab.folder("data") / "f").write_text("f")
    node.mount(lab.path / "data", at=mount)
    share = f"127.0.0.1:{mount}"
    lab.run(["exportfs", "-o", "ro,no_subtree_check,fsid=3", share])
    try:
        lab.run(["mount", "-t", "nfs4", "127.0.0.1:/cached", client])
        with fails(errno.EACCES):
            (client / "f").read_text()
    finally:
        lab.run(["umount", "-l", client], check=False)
        lab.run(["exportfs", "-u", share])
    assert "cannot be exported" in node.log()


def server_counts():
    """Bytes read from the server's files, and the operations that it has been asked for."""
    lines = dict(line.split(" ", 1) for line in Path("/proc/net/rpc/nfsd").read_text().splitlines())
    return int(lines["io"].split()[0]), int(lines["rpc"].split()[0])


@pytest.mark.both_kernels
def test_three_cold_clients_of_a_volume_read_one_copy(lab, export):
    size = 4 * MIB
    clients = [lab.folder(f"client{i}") for i in range(3)]
    for client in clients:
        lab.run(["mount", "-t", "nfs4", "-o", "nosharecache", "127.0.0.1:/", client])
    # Under emulation a peer is no faster than the server.
    volume = Volume(lab, clients[0], nodes=3, lend="16M", fallback="off").start(clients)
    copies = []
    while len(copies) < 4 and min(copies, default=3) > 1.2:  # emulation can outlast a lease
        file = lab.make_file(export / f"shared{len(copies)}", size)
        before = server_counts()[0]
        volume.read_at_once(file.name, block=MIB)
        copies.append((server_counts()[0] - before) / size)
    assert 1 <= copies[-1] <= 1.2, copies

    file.chmod(0o666)
    first, second, _ = volume.paths(file.name)
    lab.write(first, 16 * PAGE, seed=1)
    lab.read(second, length=16 * PAGE, seed=1)

    # What the pool holds is still refused to the squashed root, though opens spare the server.
    private = lab.make_file(export / "private", 4 * PAGE)
    os.chown(private, ALICE, ALICE)
    private.chmod(0o600)
    volume.nodes[1].stop()
    volume.mount(volume.nodes[1], clients[1], outside_changes="never")
    for path in volume.paths(private.name)[:2]:
        assert as_user(ALICE, path.read_bytes) == private.read_bytes()
        with fails(errno.EACCES):
            path.read_bytes()
    before = server_counts()[1]
    as_user(ALICE, lambda: [os.close(os.open(path, os.O_RDONLY)) for _ in range(50)])
    assert server_counts()[1] - before < 10  # leases are renewed, and earlier closes arrive


def test_a_chmod_spares_the_owner_s_open_file_and_ends_the_right_to_open_it(lab, export):
    client, file = lab.folder("client"), lab.make_file(export / "public", 4 * PAGE)
    os.chown(file, ALICE, ALICE)
    file.chmod(0o644)
    lab.run(["mount", "-t", "nfs4", "-o", "nosharecache", "127.0.0.1:/", client])
    path = lab.node("never").mount(client, outside_changes="never") / file.name

    def read_after_chmod():
        with opened(path, os.O_RDONLY) as fd:
            path.chmod(0)
            return os.read(fd, MIB)

    assert as_user(ALICE, read_after_chmod) == file.read_bytes()
    as_user(ALICE, lambda: path.chmod(0o644))
    assert path.read_bytes() == file.read_bytes()
    as_user(ALICE, lambda: path.chmod(0o600))
    with fails(errno.EACCES):
        path.read_bytes()
