"""LIKE. All text is known at plan time, so patterns are matched here and never on a mote."""

import re
from collections.abc import Iterable

from controller.query import work_budget


def match_like(pattern: str, escape: str | None, texts: Iterable[str]) -> list[str]:
    """Return the `texts` that match `pattern`, ignoring case. % is any substring and _ any character."""
    segments, characters = [""], iter(pattern)
    for character in characters:
        if character == escape:
            segments[-1] += re.escape(next(characters, character))
        elif character == "%":
            segments.append("")
        else:
            segments[-1] += "." if character == "_" else re.escape(character)
    # The leftmost match of a middle segment suffices, so atomic groups prevent backtracking.
    middle = "".join(f"(?>.*?{segment})" for segment in segments[1:-1] if segment)
    last = f".*{segments[-1]}" if len(segments) > 1 else ""
    regex = re.compile(segments[0] + middle + last, re.IGNORECASE | re.DOTALL)
    matches = []
    for text in texts:
        work_budget.charge_steps(1 + len(text) * len(pattern) // work_budget.CHARACTERS_PER_STEP)
        if regex.fullmatch(text):
            matches.append(text)
    return matches
