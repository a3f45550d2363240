"""`python -m benchmarks [NAME...]` runs every `bench_*.py`, or those named, each in its own process.

Options after the names are passed to each benchmark.
"""

import subprocess
import sys
from itertools import takewhile
from pathlib import Path

requested = list(takewhile(lambda argument: not argument.startswith("-"), sys.argv[1:]))
options = sys.argv[1 + len(requested) :]
names = requested or sorted(
    file.stem.removeprefix("bench_") for file in Path(__file__).parent.glob("bench_*.py")
)
failed = []
for name in names:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.bench_{name}", *options]).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
