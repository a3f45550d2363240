"""Run the shell examples of operation.md and api.md against a daemon on an emulated network."""

import os
import re
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from testing.daemon import run_cli, wait_until
from testing.lockstep import run_lockstep_daemon
from testing.paths import ROOT
from testing.testbeds import DIAMOND, make_mesh


class Terminal:
    """Runs example lines: bash splits them, `motewise` runs in this process, and systemd is simulated."""

    def __init__(self, stack):
        self.stack, self.daemon, self.outputs = stack, None, []

    def start_daemon(self):
        self.stack.close()
        self.daemon = self.stack.enter_context(
            run_lockstep_daemon(make_mesh(DIAMOND), speed=200, state=Path("motewise.db"))
        )

    def run_line(self, line):
        program = line.split()[0]
        if program in ("motewise", "sudo"):
            argv = self.run_bash(f"{program}() {{ printf '%s\\0' \"$@\"; }}; {line}").split("\0")[:-1]
            self.outputs.append(getattr(self, f"run_{program}")(argv))
        elif shutil.which(program):
            self.outputs.append(self.run_bash(line.replace("localhost:8642", self.daemon.url)))
        else:
            pytest.skip(f"the example needs {program}")
        if "SELECT nodeid" in line:
            wait_until(lambda: self.daemon.service.get_latest_result(1))

    def run_bash(self, line):
        result = subprocess.run(
            ["bash", "-euc", line], capture_output=True, text=True, env={**os.environ, "no_proxy": "*"}
        )
        assert (result.returncode, result.stderr) == (0, ""), line
        return result.stdout

    def run_motewise(self, argv):
        if argv == ["run"]:
            return self.start_daemon()
        url = ["--url", self.daemon.url] if argv[0] in ("query", "export") else []
        return run_cli(*argv, *url, *["--rounds", 1] * ("watch" in argv)).stdout

    def run_sudo(self, argv):
        if argv[0] == "cp" and shutil.which("systemd-analyze"):
            self.run_bash(f"systemd-analyze verify ./{argv[1]} 2>&1 | (! grep {argv[1]} >&2)")
        elif argv[1] == "stop":
            self.stack.close()
        elif argv[1] == "start":
            self.start_daemon()


def read_shell_lines(page):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    return "".join(blocks).replace("\\\n", "").splitlines()


def test_shell_examples_succeed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        terminal = Terminal(stack)
        # The API examples run before the restore, whose restart sets the emulated clock back.
        lines = read_shell_lines("operation.md")
        backup_index = next(index for index, line in enumerate(lines) if line.startswith("motewise backup"))
        for line in lines[:backup_index] + read_shell_lines("api.md") + lines[backup_index:]:
            terminal.run_line(line)
    output = "\n".join(filter(None, terminal.outputs))
    assert re.search(r"(?m)^0\|2\|\d+\.\d+$", output) and "Restored" in output
    assert '{"id":2,' in output and '"series_total":4' in output and '"error":"' not in output
    assert Path("week.csv").read_text().startswith("epoch,time,nodeid,temperature,")
