"""Exceptions for invalid user input, as opposed to internal faults, and suggestions for misspelt names."""

from collections.abc import Iterable
from difflib import get_close_matches

MAX_SUGGESTIONS = 3


class InputError(ValueError):
    """An error in a file, a query or an option. The message names the cause and the location."""


class NotFoundError(InputError):
    """The requested query or mote does not exist."""


def suggest_names(word: str, candidates: Iterable[str], cutoff: float = 0.7) -> tuple[str, ...]:
    """Return the `candidates` whose similarity to `word`, ignoring case, reaches `cutoff`; best first."""
    spellings = {name.lower(): name for name in candidates}
    matches = get_close_matches(word[:100].lower(), spellings, MAX_SUGGESTIONS, cutoff)
    return tuple(spellings[name] for name in matches)
