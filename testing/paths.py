"""Directories of the repository."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
RELEASED = ROOT / "tests" / "data" / "released"
"""Samples of each released format."""
