"""Saves a model of 1 GiB, and loads it as a job would. It runs in a Python that has PyTorch.

    save PATH           as safetensors if the name says so, else with torch.save
    start PATH CGROUP   starts a process in that cgroup, which takes the next two lines
    load                copies every tensor into the model, and answers with the seconds taken
    check               compares every value

The model stands for a GPU's memory: it is there already, and is not charged to the job.
"""

import mmap
import os
import sys
import time
from pathlib import Path

import safetensors.torch  # type: ignore[import]
import torch  # type: ignore[import]

LAYERS, VALUES = 128, 2 << 20

Model = dict[str, torch.Tensor]


def weights(layer: int) -> torch.Tensor:
    return torch.arange(layer * VALUES, (layer + 1) * VALUES, dtype=torch.int32)


def save(path: str) -> None:
    model = {f"layers.{layer}.weight": weights(layer) for layer in range(LAYERS)}
    (safetensors.torch.save_file if path.endswith(".safetensors") else torch.save)(model, path)


def load(path: str, model: Model) -> None:
    """A safetensors file is in the order of its names, which is not the model's."""
    loaded = (safetensors.torch.load_file if path.endswith(".safetensors") else torch.load)(path)
    for name, tensor in model.items():
        tensor.copy_(loaded[name])


def be_the_job(path: str, cgroup: str, model: Model) -> None:
    for tensor in model.values():
        tensor.fill_(-1)
    Path(cgroup, "cgroup.procs").write_text(str(os.getpid()))
    print("started")
    input()
    began = time.monotonic()
    load(path, model)
    print(time.monotonic() - began)
    input()
    if not all(torch.equal(tensor, weights(layer)) for layer, tensor in enumerate(model.values())):
        sys.exit(f"WRONG BYTES in {path}")


def main() -> None:
    torch.set_num_threads(1)  # its threads would not survive a fork
    memory = torch.frombuffer(mmap.mmap(-1, LAYERS * VALUES * 4), dtype=torch.int32)
    model = {f"layers.{layer}.weight": part for layer, part in enumerate(memory.split(VALUES))}
    while words := sys.stdin.readline().split():
        if words[0] == "save":
            save(words[1])
        elif not (child := os.fork()):
            be_the_job(words[1], words[2], model)
            os._exit(0)
        elif os.waitpid(child, 0)[1]:
            sys.exit("the load failed")
        print("done")


if __name__ == "__main__":
    main()
