"""50 `kill -9`s of the real daemon, which must lose no result and store none twice."""

from pathlib import Path
from tempfile import TemporaryDirectory

from testing.daemon_kills import run_kill_cycles

if __name__ == "__main__":
    with TemporaryDirectory() as directory:
        round_count = run_kill_cycles(Path(directory), 50)
    print(f"50 kills: all {round_count:,} rounds are stored complete, once and in order")
