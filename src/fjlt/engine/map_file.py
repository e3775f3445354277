"""The saved form of a map or a quantizer: versioned JSON."""

import json
import os
import re
import zlib
from typing import Any

from fjlt.base.atomic import replacing

FORMAT, VERSION = "fjlt-map", 1
_MOST_BYTES = 1 << 20
# How each kind of file begins, what it is called, and the call that reads it.
_KINDS = {
    rb'\{\s*"format": "fjlt-map"': ("map", "a map, which fjlt.load reads"),
    rb'\{\s*"format": "fjlt-quantizer"': ("quantizer", "a quantizer, which fjlt.Quantizer.load reads"),
    rb"fjlt-index": ("index", "an index, which fjlt.neighbors.load reads"),
}


def _checksum(description: dict[str, Any]) -> str:
    # One changed digit would otherwise load as a valid map, but not the one that was saved.
    return f"{zlib.crc32(json.dumps(description, sort_keys=True).encode()):08x}"


def write_map(path: str | os.PathLike[str], description: dict[str, Any]) -> None:
    write_description(path, FORMAT, VERSION, description)


def read_map(path: str | os.PathLike[str]) -> dict[str, Any]:
    return read_description(path, FORMAT, VERSION, _MOST_BYTES)[1]


def write_description(
    path: str | os.PathLike[str], format: str, version: int, description: dict[str, Any]
) -> None:
    document = {"format": format, "version": version, **description, "checksum": _checksum(description)}
    with replacing(path) as draft:
        draft.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def read_description(
    path: str | os.PathLike[str], format: str, latest: int, most_bytes: int
) -> tuple[int, dict[str, Any]]:
    """The file's version, from 1 to `latest`, and what it describes."""
    kind = format.removeprefix("fjlt-")
    with open(path, "rb") as file:
        content = file.read(min(most_bytes, os.fstat(file.fileno()).st_size or _MOST_BYTES))
    for beginning, (other, advice) in _KINDS.items():
        if other != kind and re.match(beginning, content):
            raise ValueError(f"{path} is not a saved {kind} but {advice}")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved {kind}, or is damaged: it is not valid JSON") from error
    if not isinstance(document, dict) or document.pop("format", None) != format:
        raise ValueError(f'{path} is not a saved {kind}: it lacks "format": "{format}"')
    if (version := document.pop("version", None)) not in range(1, latest + 1):
        raise ValueError(
            f"{path} has format version {version!r}, and this fjlt reads up to {latest}: upgrade fjlt"
        )
    if document.pop("checksum", None) != _checksum(document):
        raise ValueError(
            f"{path} is damaged or was edited: its checksum differs. Make and save the {kind} again"
        )
    return version, document
