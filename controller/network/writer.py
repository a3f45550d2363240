"""Write network files."""

import json
from pathlib import Path
from typing import Any

from controller.errors import InputError
from controller.files.atomic import open_atomic
from controller.files.documents import MAX_DOCUMENT_BYTES


def check_output_name(output: Path | str) -> None:
    if Path(output).suffix.lower() in (".toml", ".gz", ".db", ".key"):
        raise InputError(f"{output}: a network is written as JSON; choose a name that ends in .json")


def write_network(data: dict[str, Any], output: Path | str) -> None:
    """Write `data` as JSON with one line per node and link, so that the file is easy to edit and diff."""
    encode = json.JSONEncoder(ensure_ascii=False).encode
    parts = []
    for key, value in data.items():
        multiline = key in ("nodes", "links") and value
        text = "[\n    " + ",\n    ".join(map(encode, value)) + "\n  ]" if multiline else encode(value)
        parts.append(f'  "{key}": {text}')
    content = "{\n" + ",\n".join(parts) + "\n}\n"
    if len(content.encode()) > MAX_DOCUMENT_BYTES:
        raise InputError(f"{output} would be larger than the limit of {MAX_DOCUMENT_BYTES / 1e6:g} MB")
    with open_atomic(output) as stream:
        stream.write(content)
