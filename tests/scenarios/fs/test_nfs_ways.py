"""The ways of opening a file over a real NFS server, under both of the guest's kernels. The server
takes notice of who opened a file, and Linux 6.1 has only the cached way."""

import types

import pytest

from scenarios.cache.test_checker import ALWAYS_THE_POOL, SEED, Run
from scenarios.fs import test_passthrough as passthrough
from scenarios.fs.test_nfs import export  # noqa: F401
from scenarios.ways import HAS_PASSTHROUGH

pytestmark = pytest.mark.needs("rpc.nfsd", "rpc.mountd", "exportfs")


@pytest.fixture
def client(lab, export):  # noqa: F811
    path = lab.folder("client")
    lab.run(["mount", "-t", "nfs4", "-o", "nosharecache", "127.0.0.1:/", path])
    return path


@pytest.mark.guest(kernel="6.12")
def test_second_openers_of_a_file_that_passes_through(lab, export, client):  # noqa: F811
    node = lab.node("node")
    node.mount(client, lab.path / "mount")

    def streams():
        return passthrough.Streams(lab, node, export, remote=True)

    passthrough.test_any_second_opener_succeeds_and_the_first_sees_what_it_writes(streams())
    passthrough.test_each_opener_has_its_own_rights_and_no_others(streams())
    passthrough.test_a_program_that_is_being_streamed_can_be_run(streams())
    passthrough.test_a_mapping_that_outlives_its_handle_is_seen_by_every_later_open(streams())
    passthrough.test_replacing_truncating_and_locking_mean_what_they_did(streams())
    passthrough.test_a_process_does_not_meet_its_own_lock_after_another_user_s_open(streams())
    passthrough.test_a_change_behind_the_mount_is_seen_at_the_next_open(streams())


@pytest.mark.both_kernels
def test_no_wrong_byte_or_hang_while_files_change_ways(lab, export, client):  # noqa: F811
    (export / "checked").mkdir(exist_ok=True)
    (export / "checked").chmod(0o777)
    store = types.SimpleNamespace(server=export / "checked", path=client / "checked")
    run = Run(lab, SEED, store=store, ways=True, **ALWAYS_THE_POOL)
    if HAS_PASSTHROUGH:
        run.change_ways(1)
    else:
        run.await_opens("cached", 4)
        assert not run.node.count("opens.passthrough")
    print(run.finish(), run.node.stats()["opens"])
