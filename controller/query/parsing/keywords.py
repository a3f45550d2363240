"""Contextual keyword recognition. Few words are reserved: a sensor may be named `size` or `all`."""

from collections.abc import Sequence
from typing import Any

from lark import Token
from lark.parsers.lalr_analysis import Shift

_RESERVED = {"SELECT", "FROM", "WHERE", "GROUP", "HAVING", "AND", "OR", "NOT", "AS", "ON", "JOIN", "FOR"}
_RESERVED |= {"WHEN", "THEN", "ELSE", "END", "IN", "IS", "BETWEEN", "ORDER"}
_LOOKAHEAD = {
    "REPORT": {"EVERY", "NUMBER"},
    "HEARTBEAT": {"NUMBER", "EVERY"},
    "LIMIT": {"NUMBER", "MINUS", "LPAR"},
    "OFFSET": {"NUMBER"},
    "LEFT": {"JOIN", "OUTER"},
    "LIKE": {"TEXT", "QUOTED", "NAME", "NUMBER", "LPAR", "NULL"},
    "FILTER": {"LPAR"},
    "TRIGGER": {"ACTION"},
}
"""Where a name is also valid, each key is a keyword only before one of its terminals."""
_COLUMN_FOLLOWERS = {"$END", "COMMA", "RPAR", "SEMICOLON", "DOT", "COMPARISON", "SLASH", "PERCENT", "LIKE"}
_COLUMN_FOLLOWERS |= {"ONCE", "SAMPLE", "EPOCH", "LIFETIME", "INTO", "OUTPUT", "LIMIT"} | _RESERVED - {"NOT"}


def _accepts_terminal(parser: Any, terminal: str) -> bool:
    """Lark's `accepts` for one terminal, without copying the tree. LALR `choices` over-approximates."""
    table, states = parser.parser_state.parse_conf.states, list(parser.parser_state.state_stack)
    while terminal in table[states[-1]]:
        action, rule = table[states[-1]][terminal]
        if action is Shift:
            return True
        del states[len(states) - len(rule.expansion) :]
        states.append(table[states[-1]][rule.origin.name][1])
    return False


def _is_quantifier(first: str, second: str) -> bool:
    """Return whether ALL is a set quantifier when tokens of types `first` and `second` follow it."""
    if first == "STAR":
        return second in _COLUMN_FOLLOWERS
    return second not in ("IN", "BETWEEN", "LIKE") if first == "NOT" else first not in _COLUMN_FOLLOWERS


def is_keyword(tokens: Sequence[Token], index: int, parser: Any, all_is_column: bool) -> bool:
    """Return whether `tokens[index]` is a keyword. `parser` must have consumed the preceding tokens."""
    word = tokens[index].type
    if word in _RESERVED:
        return True
    if not _accepts_terminal(parser, word):
        return False
    if not _accepts_terminal(parser, "NAME"):
        return True
    first, second, *_ = (*(token.type for token in tokens[index + 1 : index + 3]), "$END", "$END")
    match word:
        case "ALL" if tokens[index - 1].type != "DROP":
            return not all_is_column and _is_quantifier(first, second)
        case "WITH":
            is_word = first not in ("$END", *_RESERVED) and tokens[index + 1].isidentifier()
            return second in ("AS", "LPAR") and (first == "QUOTED" or is_word)
        case "EXISTS":
            return first == "LPAR" and second in ("SELECT", "WITH")
    return first in _LOOKAHEAD.get(word, (first,))
