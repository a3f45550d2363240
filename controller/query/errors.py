"""Query errors, located by a span of the source text."""

from collections.abc import Iterable
from dataclasses import dataclass

from controller.errors import InputError

MAX_EXCERPT_LENGTH = 100
"""Maximum number of characters of a source line that an error shows."""
MAX_QUOTE_LENGTH = 40
"""Maximum number of characters of a term that a message quotes."""


def sanitise_text(text: str) -> str:
    """Replace each non-printable character, such as a terminal escape, with a space."""
    return "".join(character if character.isprintable() else " " for character in text)


@dataclass(frozen=True)
class SourceSpan:
    """A range of characters in a query's text."""

    text: str
    start: int
    end: int

    @property
    def content(self) -> str:
        return " ".join(self.text[self.start : self.end].split())

    @property
    def excerpt(self) -> str:
        """The content, truncated for quoting in a message."""
        return self.content[:MAX_QUOTE_LENGTH]


class ExplainError(InputError):
    """Raised when an EXPLAIN query is submitted to run. The caller should show its plan instead."""

    def __init__(self) -> None:
        super().__init__("EXPLAIN shows a plan and runs nothing; leave it out to run the query")


class QueryError(InputError):
    """An error at a span of a query's text.

    `line` and `column` are 1-based, and `excerpt` is the source line with carets. `start` and `end`
    index `text`, which is the query or one of the definitions that it reads.
    """

    def __init__(self, reason: str, span: SourceSpan, suggestions: Iterable[str] = ()) -> None:
        self.reason = sanitise_text(reason)
        self.suggestions = tuple(map(sanitise_text, suggestions))
        self.text, self.start, self.end = span.text, span.start, span.end
        prefix = span.text[: span.start]
        self.line = prefix.count("\n") + 1
        self.column = span.start - prefix.rfind("\n")
        offset = max(0, self.column - 1 - MAX_EXCERPT_LENGTH // 2)
        source_line = span.text.split("\n")[self.line - 1]
        snippet = sanitise_text(source_line[offset : offset + MAX_EXCERPT_LENGTH]).rstrip()
        indent = self.column - 1 - offset
        carets = "^" * max(1, min(span.end - span.start, len(snippet) - indent))
        self.excerpt = f"  {snippet}\n  {' ' * indent}{carets}"
        hint = f" Did you mean {' or '.join(self.suggestions)}?" if self.suggestions else ""
        super().__init__(f"line {self.line}, column {self.column}: {self.reason}.{hint}\n{self.excerpt}")
