"""Work that a cache cannot help, through lendfs, through bindfs and on the bare directory."""

import functools
import io
import itertools
import os
import random
import tarfile
import time
from pathlib import Path
from typing import Callable, Sequence

from harness import KIB, MIB, Cap, Lab, drop_cache
from harness.system import Word, require_commands

from .. import Report, case
from ..rig import Rig, alternate

TREE_FILES, STAT_FILES = 3000, 100_000


class Contenders:
    """Three views of one disk, each with its daemon and its programs in a cap of its own."""

    def __init__(self, lab: Lab, report: Report, local: int) -> None:
        self.lab, self.report = lab, report
        self.rig = Rig(lab, file=1, local=local, room=4096)
        self.rig.start()
        bindfs_cap = lab.cap(local)
        self.views = [(self.rig.mount, self.rig.cap),
                      (lab.bindfs(self.rig.disk.path, lab.path / "bindfs", bindfs_cap), bindfs_cap),
                      (self.rig.disk.path, lab.cap(local))]

    def compare(self, label: str, unit: str, speed: Callable[[Path, Cap], float]) -> None:
        ours, bindfs, bare = alternate(*(functools.partial(speed, *view) for view in self.views))
        self.report.ratio(f"{label}, to bindfs", ours, bindfs, unit, at_least=1)
        self.report.ratio(f"{label}, to the bare directory", ours, bare, unit)

    def timed(self, command: Sequence[Word], cap: Cap) -> tuple[float, str]:
        start = time.monotonic()
        output = self.lab.run(command, cap).stdout
        return time.monotonic() - start, output


def _make_archive(path: Path) -> Path:
    """A seeded tree shaped like source code: mostly small files, twenty to a folder."""
    generator = random.Random(1)
    with tarfile.open(path, "w") as archive:
        for index in range(TREE_FILES):
            member = tarfile.TarInfo(f"part{index // 400}/module{index // 20}/file{index}.c")
            member.size = min(int(generator.lognormvariate(8.5, 1.2)), MIB)
            member.mtime = 1_600_000_000
            archive.addfile(member, io.BytesIO(generator.randbytes(member.size)))
    return path


def _check_tree(tree: Path, path: Path) -> None:
    with tarfile.open(path) as archive:
        for member in archive:
            original = archive.extractfile(member)
            assert original and (tree / member.name).read_bytes() == original.read(), member.name


@case
def source_tree(lab: Lab, report: Report) -> None:
    """Unpacking 3,000 source files, and git status on them."""
    require_commands("git", "tar")
    contenders = Contenders(lab, report, local=1024)
    archive = _make_archive(lab.path / "tree.tar")
    serial = itertools.count()
    trees: dict[Path, Path] = {}

    def unpack(root: Path, cap: Cap) -> float:
        trees[root] = root / f"tree{next(serial)}"
        trees[root].mkdir()
        os.sync()
        return TREE_FILES / contenders.timed(["tar", "-C", trees[root], "-xf", archive], cap)[0]

    def git(root: Path, *arguments: Word) -> list[Word]:
        return ["env", "GIT_CONFIG_GLOBAL=/dev/null", "git", "-C", trees[root],
                "-c", "user.name=bench", "-c", "user.email=bench@localhost", *arguments]

    def status(root: Path, cap: Cap) -> float:
        time.sleep(1.5)  # as between two commands that a person types: cached attributes age
        seconds, changes = contenders.timed(git(root, "status", "--porcelain"), cap)
        assert not changes, changes
        return TREE_FILES / seconds

    contenders.compare("unpacking", "files/s", unpack)
    for root, cap in contenders.views:
        _check_tree(contenders.rig.disk.path / trees[root].name, archive)
        for step in ["init"], ["add", "."], ["commit", "-m", "Add the tree"]:
            lab.run(git(root, *step), cap)
    contenders.compare("git status", "files/s", status)


@case
def stat(lab: Lab, report: Report) -> None:
    """A walk that stats 100,000 files."""
    contenders = Contenders(lab, report, local=1024)
    for index in range(STAT_FILES):
        folder = contenders.rig.disk.path / "many" / str(index // 1000)
        if index % 1000 == 0:
            folder.mkdir(parents=True)
        os.mknod(folder / str(index))
    os.sync()

    def walk(root: Path, cap: Cap) -> float:
        seconds, sizes = contenders.timed(["find", root / "many", "-type", "f", "-printf", "%s"],
                                          cap)
        assert sizes == "0" * STAT_FILES
        return STAT_FILES / seconds

    contenders.compare("stat", "files/s", walk)


@case
def writes(lab: Lab, report: Report) -> None:
    """Writing a new file, with one fsync at the end."""
    contenders = Contenders(lab, report, local=256)
    serial = itertools.count()

    def write(block: int, size: int, root: Path, cap: Cap) -> float:
        name = f"written{next(serial)}"
        speed = lab.write(root / name, size, cap, block=block).mb_per_s
        beneath = contenders.rig.disk.path / name
        contenders.rig.disk.speed(0, 0)
        lab.read(beneath, block=MIB)
        contenders.rig.slow_down()
        drop_cache(beneath)
        (root / name).unlink()
        return speed

    contenders.compare("4 KiB writes", "MB/s", functools.partial(write, 4 * KIB, 32 * MIB))
    contenders.compare("1 MiB writes", "MB/s", functools.partial(write, MIB, 512 * MIB))
