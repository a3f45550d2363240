"""Parse JSON and TOML documents and validate them against a schema, reporting each error's key path."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError

from controller.errors import InputError, suggest_names
from controller.files.text import Text, format_value, read_text
from controller.files.validation_errors import describe_invalid_value

MAX_DOCUMENT_BYTES = 64_000_000
MAX_TOML_BYTES = 8_000_000
MAX_BRACKETS = 2_000_000
"""Limit on objects and lists, each of which uses far more memory than its two bracket characters."""

Model = TypeVar("Model")
KeyPath = tuple[int | str, ...]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Integer = Annotated[
    int,
    Field(strict=True),
    BeforeValidator(lambda value: int(value) if isinstance(value, float) and value.is_integer() else value),
]

# tomllib's time and memory are quadratic in the number of parts of a dotted key.
_OVERLONG_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*')[ \t]*){32}""")


class Entry(BaseModel):
    """Base model of an object in a document. Keys are case-insensitive, and unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _normalise_keys(cls, data: object) -> object:
        return normalise_keys(data) if isinstance(data, Mapping) else data


@dataclass(frozen=True)
class Document:
    """The parsed content of a JSON or TOML file."""

    source: str
    data: Any
    notices: tuple[str, ...] = ()

    def make_error(self, key_path: KeyPath, cause: str) -> InputError:
        """Return an error that formats `key_path` like `nodes[3] (id 7).energy_j`."""
        location, value = "", self.data
        for key in key_path:
            value = _get_child(value, key)
            if isinstance(key, int):
                location += f"[{key}]"
                if (label := _get_child(value, "id")) is not None:
                    location += f" (id {format_value(label)})"
            else:
                location += f".{key}" if key.isidentifier() and len(key) < 60 else f".{format_value(key)}"
        return InputError(f"{self.source}{', ' if location else ''}{location.lstrip('.')}: {cause}")

    def validate(self, schema: type[Model], version: int | None = None) -> Model:
        """Validate the data as `schema`. A version above `version` is rejected first: it may add keys."""
        declared = _get_child(self.data, "version")
        if version is not None and isinstance(declared, int | float) and declared > version:
            cause = f"format version {format_value(declared)} is newer than the supported version {version}"
            raise self.make_error((), f"{cause}; upgrade Motewise")
        return self.validate_subtree((), self.data, schema)

    def validate_subtree(self, key_path: KeyPath, data: object, schema: type[Model]) -> Model:
        adapter = TypeAdapter(schema)
        try:
            return adapter.validate_python(data)
        except ValidationError as error:
            errors = error.errors(include_url=False)
        # A misspelt key is reported as both unknown and missing; the former is the useful error.
        first = next((entry for entry in errors if entry["type"] == "extra_forbidden"), errors[0])
        path = (*key_path, *first["loc"])
        if first["type"] == "extra_forbidden":
            keys = _get_sibling_keys(adapter.json_schema(), first["loc"])
            hint = suggest_match(str(path[-1]), keys) or f"; the keys are {', '.join(keys)}"
            raise self.make_error(path[:-1], f"unknown key {format_value(path[-1])}{hint}")
        if first["type"] == "missing":
            raise self.make_error(path[:-1], f"the key {format_value(path[-1])} is missing")
        raise self.make_error(path, describe_invalid_value(first))


def suggest_match(word: str, choices: Iterable[str]) -> str:
    """Return a "; did you mean ...?" suffix with the entry of `choices` closest to `word`, or ""."""
    matches = suggest_names(word, choices, cutoff=0.6)
    return f"; did you mean {format_value(matches[0])}?" if matches else ""


def normalise_keys(data: Mapping[Any, Any]) -> dict[str, Any]:
    normalised = {str(key).strip().lower(): value for key, value in data.items()}
    if len(normalised) < len(data):
        duplicate = _find_duplicate(str(key).strip().lower() for key in data)
        raise ValueError(f"duplicate key {format_value(duplicate)}")
    return normalised


def read_document(path: Path | str) -> Document:
    """Read JSON or TOML. The format is detected from the suffix, or else from the first characters."""
    return parse_document(read_text(path, limit=MAX_DOCUMENT_BYTES))


def check_document_size(text: Text) -> None:
    if len(text.content) > MAX_DOCUMENT_BYTES:
        raise InputError(f"{text.source}: larger than the limit of {MAX_DOCUMENT_BYTES / 1e6:g} MB")


def parse_document(text: Text) -> Document:
    check_document_size(text)
    path, content = text.source, text.content
    suffixes = {suffix.lower() for suffix in Path(path).suffixes[-2:]}
    looks_like_json = re.match(r"\s*(\{|\[\s*[{\]])", content)
    is_json = ".json" in suffixes or (".toml" not in suffixes and looks_like_json)
    if not is_json and len(content) > MAX_TOML_BYTES:
        raise InputError(f"{path}: larger than the limit for TOML, {MAX_TOML_BYTES / 1e6:g} MB; use JSON")
    if not is_json and (key := _OVERLONG_KEY.search(content)):
        line = text.get_line_number(key.start())
        raise InputError(f"{path}, line {line}: a dotted key has more parts than the limit of 32")
    if content.count("{") + content.count("[") > MAX_BRACKETS:
        raise InputError(f"{path}: more objects and lists than the limit of {MAX_BRACKETS:,}")
    try:
        data = json.loads(content, object_pairs_hook=_build_object) if is_json else tomllib.loads(content)
    except json.JSONDecodeError as error:
        location = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{location}: not valid JSON: {_describe_json_error(error)}") from None
    except tomllib.TOMLDecodeError as error:
        kind = "not valid TOML" if ".toml" in suffixes else "neither JSON nor TOML"
        raise InputError(f"{path}: {kind}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {str(error).partition(';')[0]}") from None
    return Document(text.source, data, text.notices)


def _describe_json_error(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].lstrip()
    if not after:
        return "the file ends too early"
    if (before.endswith(",") and after[0] in "]}") or "trailing comma" in error.msg:
        return "remove the comma before the closing bracket"
    if after.startswith(("//", "/*", "#")):
        return "JSON has no comments; remove this one, or use TOML"
    if after[0] in "'\u2018\u2019\u201c\u201d\u201e":
        return 'use straight double quotes (")'
    return f"{error.msg[0].lower()}{error.msg[1:].removesuffix(' at')} at {format_value(after[:12])}"


def _build_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    data = dict(pairs)
    if len(data) < len(pairs):
        key = _find_duplicate(key for key, _ in pairs)
        raise ValueError(f"duplicate key {format_value(key)} in the object {format_value(data)}")
    return data


def _find_duplicate(keys: Iterable[str]) -> str:
    return Counter(keys).most_common(1)[0][0]


def _get_child(value: object, segment: int | str) -> object:
    if isinstance(value, Mapping):
        return next((child for key, child in value.items() if str(key).strip().lower() == segment), None)
    if isinstance(value, list | tuple) and isinstance(segment, int) and segment < len(value):
        return value[segment]
    return None


def _get_sibling_keys(schema: dict[str, Any], key_path: KeyPath) -> list[str]:
    """Return the keys that `schema` allows in the object that contains `key_path`."""

    def resolve_ref(subschema: dict[str, Any]) -> dict[str, Any]:
        subschema = subschema.get("anyOf", [subschema])[0]
        definitions: dict[str, dict[str, Any]] = schema.get("$defs", {})
        return definitions[str(subschema["$ref"]).rpartition("/")[2]] if "$ref" in subschema else subschema

    subschema = resolve_ref(schema)
    for key in key_path[:-1]:
        member = subschema.get("properties", {}).get(key)
        member = member or subschema.get("items") or subschema.get("additionalProperties")
        subschema = resolve_ref(member or {})
    return list(subschema.get("properties", ()))
