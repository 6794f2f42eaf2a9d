"""A DataLoader that is bound by the processors: it checks each file, and treats it as an image.

It runs in a Python that has PyTorch. Each line of its input names a list of files to read, and is
answered with the bytes read and the seconds taken. The workers last from one list to the next.
"""

import sys
import time
import warnings

import torch  # type: ignore[import]
from train import listed, read_checked  # type: ignore[import]

SIDE, RESIZED = 184, 112
WORKERS = 8  # enough that a core is never idle while some wait for the disk


class Images:
    def __getitem__(self, path: str) -> tuple[int, float]:
        data = read_checked(path)
        pixels = torch.frombuffer(bytearray(data), dtype=torch.uint8, count=3 * SIDE * SIDE)
        image = torch.nn.functional.interpolate(pixels.view(1, 3, SIDE, SIDE).float(), RESIZED,
                                                mode="bilinear").flip(3)
        return len(data), float(((image - image.mean()) / image.std()).sum())


def main() -> None:
    warnings.filterwarnings("ignore", "This DataLoader will create")  # more workers than cores
    paths: list[str] = []
    loader = torch.utils.data.DataLoader(Images(), batch_size=16, sampler=paths,
                                         num_workers=WORKERS, persistent_workers=True,
                                         multiprocessing_context="fork")
    for line in sys.stdin:
        paths[:] = listed(line.rstrip("\n"))
        began = time.monotonic()
        print(sum(int(sizes.sum()) for sizes, _ in loader), time.monotonic() - began)


if __name__ == "__main__":
    main()
