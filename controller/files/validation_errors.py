"""Translate pydantic validation errors into messages for users."""

import re
from collections.abc import Mapping
from typing import Any

from controller.files.text import format_value

_MAX_KEY_LENGTH = 60
_EXPECTED_TYPES = {
    "model": "an object with keys and values",
    "dict": "an object with keys and values",
    "list": "a list",
    "tuple": "a list",
    "string_type": "text",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
}
"""Descriptions of the expected type, keyed by pydantic's error type or its first word."""


def describe_invalid_value(error: Mapping[str, Any]) -> str:
    """Return the cause of a pydantic `error` about a value, without the value's key path."""
    kind, message = error["type"], re.sub("^(Input |Value error, )", "", error["msg"])
    if kind == "value_error":
        return message
    if kind == "too_long":
        return f"more entries than the limit of {error['ctx']['max_length']:,}"
    if kind == "too_short":
        message = "should have at least one entry"
    elif expected := _EXPECTED_TYPES.get(kind) or _EXPECTED_TYPES.get(kind.partition("_")[0]):
        message = f"should be {expected}"
    return f"{message}, not {format_value(error['input'])}"


def format_request_error(error: Mapping[str, Any], key_path: tuple[int | str, ...]) -> str:
    """Format a pydantic `error` in a request. `key_path` is its `loc` within the body or the parameters."""
    kind = error["type"]
    if kind == "json_invalid":
        return "the request is not valid JSON"
    name = str(key_path[0])[:_MAX_KEY_LENGTH] if key_path else "the request"
    if kind == "extra_forbidden":
        return f"unknown key {format_value(name)}"
    if kind in ("too_long", "too_short") or (kind == "missing" and len(key_path) > 1):
        return f"{name} has too {'many' if kind == 'too_long' else 'few'} values"
    if kind == "missing":
        return f"{name} is missing" if key_path else "the request needs a JSON object as its body"
    return f"{name}: {describe_invalid_value(error)}"
