"""Runs a story of the simulated cluster, tests/swarm."""

import json
import subprocess

from .system import program


def swarm(story: str, nodes: int) -> dict[str, float]:
    result = subprocess.run([program("swarm"), story, str(nodes)], capture_output=True, text=True,
                            check=False)
    assert result.returncode == 0, result.stderr
    figures: dict[str, float] = json.loads(result.stdout)
    return figures
