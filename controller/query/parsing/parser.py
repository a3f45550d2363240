"""Parse query text into statements, with errors that name the expected tokens."""

from functools import cache
from pathlib import Path
from typing import Any

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken
from lark.exceptions import VisitError

from controller.durations import UNITS_MS
from controller.errors import suggest_names
from controller.query.errors import MAX_QUOTE_LENGTH, QueryError, SourceSpan
from controller.query.parsing.keywords import is_keyword
from controller.query.parsing.nodes import Statement
from controller.query.parsing.syntax_hints import find_syntax_hint
from controller.query.parsing.transformer import StatementTransformer

MAX_CHARACTERS = 10_000
MAX_NESTING = 48

_STATEMENT_LEVELS = 8
"""Levels of the parse tree above an expression."""
_KEYWORD_SIMILARITY = 0.75

_JOIN_ON = "write the join's condition out with ON"
_JOINS = {
    "RIGHT": "RIGHT JOIN is not supported; swap the tables and use LEFT JOIN",
    "FULL": "FULL JOIN is not supported",
    "NATURAL": _JOIN_ON,
}
_UNSUPPORTED = {
    **_JOINS,
    **{word: f"{word} is not supported; run two queries" for word in ("UNION", "INTERSECT", "EXCEPT")},
    "TOP": "TOP is not supported; write LIMIT after ORDER BY",
    "USING": _JOIN_ON,
    "OVER": "OVER is not needed: LAG, RUNSUM and the WIN functions follow each mote through time",
    "RECURSIVE": "a WITH table cannot read itself",
}
_DESCRIPTIONS = {"NAME": "a name", "NUMBER": "a number", "$END": "the end"}
_CONTINUATIONS = {"PLUS", "MINUS", "STAR", "SLASH", "PERCENT", "COMPARISON", "IS", "IN", "BETWEEN", "NOT"}
_CONTINUATIONS |= {"LIKE", "FILTER"}
# Word processors substitute these characters for the minus sign.
_DASHES = str.maketrans("\u2212\u2013", "--")


@cache
def _load_grammar() -> Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic", propagate_positions=True)


@cache
def _get_spellings() -> dict[str, str]:
    """Map the terminal name of each keyword and symbol to its text."""
    terminals = _load_grammar().terminals
    return {item.name: item.pattern.value for item in terminals if item.pattern.type == "str"}


def _get_span(text: str, token: Token) -> SourceSpan:
    return SourceSpan(text, token.start_pos or 0, token.end_pos or 0)


def _is_parenthesised_by_list(tokens: list[Token]) -> bool:
    """Return whether the last token is a comma inside parentheses that directly follow BY."""
    depth = 0
    for index in reversed(range(1, len(tokens))):
        depth += (tokens[index] == "(") - (tokens[index] == ")")
        if depth > 0:
            return tokens[-1] == "," and tokens[index - 1].type == "BY"
    return False


def _build_syntax_error(text: str, tokens: list[Token], accepted: set[str]) -> QueryError:
    """Return the error for the unexpected last token. `accepted` has the terminals valid there."""
    token, spellings = tokens[-1], _get_spellings()
    for candidate in reversed(tokens[-2:]):
        if candidate.type == "NAME" and candidate.upper() in _UNSUPPORTED:
            return QueryError(_UNSUPPORTED[candidate.upper()], _get_span(text, candidate))
    if hint := find_syntax_hint(text, token.start_pos or 0):
        return hint
    if token.type == "SELECT" and len(tokens) > 1:
        reason = "a ; is missing before this, or else the parentheses of a subquery"
        return QueryError(reason, _get_span(text, token))
    if _is_parenthesised_by_list(tokens):
        return QueryError("the columns after BY take no parentheses", _get_span(text, token))
    keywords = [word for word in spellings.values() if word.isalpha()]
    similar = suggest_names(token, accepted.intersection(keywords)) if token.type == "NAME" else ()
    after_name = len(tokens) > 1 and tokens[-2].type == "NAME" and tokens[-2].lower() not in UNITS_MS
    if not similar and after_name and len(tokens[-2]) > 2:
        # A misspelt keyword parses as an alias, so the error is detected one token late.
        anagrams = [word for word in keywords if sorted(word) == sorted(tokens[-2].upper())]
        intended = (*anagrams, *suggest_names(tokens[-2], keywords, _KEYWORD_SIMILARITY))[:1]
        if intended and intended[0] != tokens[-2].upper():
            return QueryError(f"{tokens[-2]} is not a keyword", _get_span(text, tokens[-2]), intended)
    if {"CASE", "NUMBER"} <= accepted:
        expected = ["an expression"]
    else:
        names = accepted - _CONTINUATIONS - {"QUOTED", "TEXT", "DOT"} or accepted
        expected = sorted(_DESCRIPTIONS.get(name) or spellings.get(name, name.lower()) for name in names)
        expected = [f'"{word}"' if len(word) == 1 else word for word in expected]
    problem = "the query ends too soon" if token.type == "$END" else f"unexpected {token[:MAX_QUOTE_LENGTH]}"
    options = f"{', '.join(expected[:-1])} or {expected[-1]}" if len(expected) > 1 else expected[0]
    reason = problem if similar else f"{problem}: expected {options}"
    return QueryError(reason, _get_span(text, token), similar[:1])


def _parse_tree(text: str, all_is_column: bool) -> Tree[Token]:
    parser: Any = _load_grammar().parse_interactive()
    tokens: list[Token] = []
    end = len(text.rstrip())
    try:
        lexed = list(_load_grammar().lex(text.translate(_DASHES)))
        for index, token in enumerate(lexed):
            if token.type in ("TEXT", "QUOTED"):
                token = token.update(value=text[token.start_pos : token.end_pos])
            if token.isalpha() and not is_keyword(lexed, index, parser, all_is_column):
                token = token.update(type="NAME")
            if token.type in ("JOIN", "LEFT") and tokens and tokens[-1].upper() in _JOINS:
                raise QueryError(_JOINS[tokens[-1].upper()], _get_span(text, tokens[-1]))
            tokens.append(token)
            parser.feed_token(token)
        tokens.append(Token("$END", "", end, end_pos=end))
        tree: Tree[Token] = parser.feed_token(tokens[-1])
    except UnexpectedCharacters as error:
        index = error.pos_in_stream or 0
        quote = text[index] in "'\"`\u2018\u2019\u201c\u201d"
        reason = "this quote is not closed on its line" if quote else f"unexpected character {text[index]!r}"
        span = SourceSpan(text, index, index + 1)
        raise find_syntax_hint(text, index) or QueryError(reason, span) from None
    except UnexpectedToken:
        parser = _load_grammar().parse_interactive()  # The failed token may have caused reductions.
        for token in tokens[:-1]:
            parser.feed_token(token)
        raise _build_syntax_error(text, tokens, parser.accepts()) from None
    return tree


def parse(text: str, all_is_column: bool = False) -> list[Statement]:
    if len(text) > MAX_CHARACTERS:
        span = SourceSpan(text[: MAX_CHARACTERS + 1], MAX_CHARACTERS, MAX_CHARACTERS + 1)
        raise QueryError(f"a query may have at most {MAX_CHARACTERS:,} characters", span)
    level = [tree := _parse_tree(text, all_is_column)]
    for _ in range(MAX_NESTING + _STATEMENT_LEVELS):
        level = [child for parent in level for child in parent.children if isinstance(child, Tree)]
    if level:
        position = getattr(level[0].meta, "start_pos", 0)
        span = SourceSpan(text, position, position + 1)
        raise QueryError(f"a query may nest at most {MAX_NESTING} deep", span)
    try:
        return StatementTransformer(text).transform(tree)
    except VisitError as error:
        raise error.orig_exc from None
