"""A Python that has PyTorch, from conda-forge, and scripts that run in it."""

import os
import subprocess
from pathlib import Path
from typing import Optional

from harness import BUILD, Cap, Lab, Unavailable
from harness.system import Word, require_commands


def python() -> Path:
    prefix = Path(os.environ.get("LENDFS_PYTORCH", BUILD / "pytorch"))
    if not list(prefix.glob("conda-meta/safetensors-*")):
        require_commands("micromamba")
        verb = "install" if (prefix / "conda-meta").exists() else "create"
        if subprocess.run(["micromamba", verb, "--quiet", "--yes", "--prefix", prefix,
                           "--override-channels", "--channel", "conda-forge", "pytorch-cpu",
                           "numpy", "safetensors", "packaging"],
                          stdout=subprocess.DEVNULL).returncode:
            raise Unavailable("micromamba could not fetch PyTorch")
    return prefix / "bin" / "python"


class Script:
    """One of those beside this file, which answers each line of its input with one."""

    def __init__(self, lab: Lab, name: str, cap: Optional[Cap] = None) -> None:
        self._process = lab.spawn([python(), "-BEsu", Path(__file__).with_name(name)], cap,
                                  stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def ask(self, *words: Word) -> str:
        assert self._process.stdout
        print(*words, file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        assert answer, "the script failed"
        return answer.strip()
