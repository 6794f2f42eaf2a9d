"""A program in a real terminal: a tmux server of the lab's own, with one pane."""

import os
import shlex
import subprocess
from typing import Callable, Sequence

from .lab import Lab
from .system import PATIENCE, Word, require_commands, wait_until


class Terminal:
    """When the program ends, the pane says "ended with STATUS" and whether its modes are back."""

    def __init__(self, lab: Lab, command: Sequence[Word], columns: int = 80, lines: int = 24,
                 **variables: str) -> None:
        require_commands("tmux")
        self._lab = lab
        self._socket = lab.path / f"tmux-{lab.port()}"
        self._pid_file = self._socket.with_suffix(".pid")
        environment = {key: value for key, value in os.environ.items()
                       if key not in ("TMUX", "NO_COLOR", "LINES", "COLUMNS")}
        environment.update(LC_ALL="C.UTF-8", SHELL="/bin/sh")
        lab.spawn(["tmux", "-u", "-f", "/dev/null", "-S", self._socket, "-D"], env=environment,
                  stdout=subprocess.DEVNULL)
        wait_until(lambda: self._tmux("set", "-g", "status", "off", check=False).returncode == 0,
                   "tmux to start")
        program = shlex.join(["sh", "-c", 'echo $$ >"$0"; exec env "$@"', str(self._pid_file),
                              *(f"{key}={value}" for key, value in variables.items()),
                              *map(str, command)])
        script = (f'trap : INT; modes=$(stty -g); {program}; status=$?; '
                  'test "$modes" = "$(stty -g)" && modes=restored; '
                  'echo "ended with $status, $modes"; read -r _')
        self._tmux("new-session", "-d", "-x", columns, "-y", lines, script)

    def _tmux(self, *words: Word, check: bool = True) -> "subprocess.CompletedProcess[str]":
        return self._lab.run(["tmux", "-u", "-N", "-S", self._socket, *words], check=check,
                             timeout=PATIENCE)

    @property
    def pid(self) -> int:
        return int(self._pid_file.read_text())

    def text(self, escapes: bool = False) -> str:
        return self._tmux("capture-pane", "-pe" if escapes else "-p").stdout

    def ask(self, name: str) -> str:
        """One of tmux's facts about the pane, such as cursor_flag."""
        return self._tmux("display-message", "-p", f"#{{{name}}}").stdout.strip()

    def press(self, *keys: str) -> None:
        self._tmux("send-keys", *keys)

    def resize(self, columns: int, lines: int) -> None:
        self._tmux("resize-window", "-x", columns, "-y", lines)

    def wait_until(self, shows: Callable[[str], object]) -> str:
        """Returns the first screen that passes."""
        screens = [""]

        def passes() -> bool:
            screens[0] = self.text()
            return bool(shows(screens[0]))

        try:
            wait_until(passes, "the screen")
        except TimeoutError:
            raise AssertionError(f"the screen stayed as:\n{screens[0]}") from None
        return screens[0]

    def wait_for(self, *parts: str) -> str:
        return self.wait_until(lambda screen: all(part in screen for part in parts))
