"""One node's part of a training job: a PyTorch DataLoader over files, with every byte checked.

    train.py LIST RANK NODES

It runs in a Python that has PyTorch. For each line on its input it reads an epoch, and prints the
bytes that it read.
"""

import os
import sys

import numpy  # type: ignore[import]
import torch  # type: ignore[import]

GOLDEN = numpy.uint64(0x9e3779b97f4a7c15)


def mix64(x: numpy.ndarray) -> numpy.ndarray:
    x = (x ^ x >> numpy.uint64(30)) * numpy.uint64(0xbf58476d1ce4e5b9)
    x = (x ^ x >> numpy.uint64(27)) * numpy.uint64(0x94d049bb133111eb)
    return x ^ x >> numpy.uint64(31)


def content(path: str, pages: int) -> numpy.ndarray:
    """As in tests/programs/load.c."""
    key = mix64(numpy.ones(1, numpy.uint64))
    for byte in os.fsencode(os.path.basename(path)):
        key = mix64(key ^ numpy.uint64(byte))
    firsts = mix64(key + numpy.arange(pages, dtype=numpy.uint64))
    return (firsts[:, None] + numpy.arange(512, dtype=numpy.uint64) * GOLDEN).ravel()


def listed(listing: str) -> list[str]:
    with open(listing) as lines:
        return [line.rstrip("\n").partition(" ")[2] for line in lines]


def read_checked(path: str) -> bytes:
    with open(path, "rb") as file:
        data = file.read()
    if not numpy.array_equal(numpy.frombuffer(data, numpy.uint64),
                             content(path, len(data) // 4096)):
        raise ValueError(f"WRONG BYTES in {path}")
    return data


class Files:
    def __init__(self, listing: str) -> None:
        self.paths = listed(listing)

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> int:
        return len(read_checked(self.paths[index]))


def main() -> None:
    files = Files(sys.argv[1])
    sampler = torch.utils.data.DistributedSampler(files, int(sys.argv[3]), int(sys.argv[2]))
    loader = torch.utils.data.DataLoader(files, batch_size=8, sampler=sampler, num_workers=2)
    print(0, flush=True)
    for epoch, _ in enumerate(sys.stdin):
        sampler.set_epoch(epoch)
        print(sum(int(batch.sum()) for batch in loader), flush=True)


if __name__ == "__main__":
    main()
