"""The saved form of a map: a few lines of versioned JSON."""

import json
import os
import zlib
from typing import Any

from fjlt.base.atomic import replacing

FORMAT, VERSION = "fjlt-map", 1
_MOST_BYTES = 1 << 20


def _checksum(description: dict[str, Any]) -> str:
    # One changed digit would otherwise load as a valid map, but not the one that was saved.
    return f"{zlib.crc32(json.dumps(description, sort_keys=True).encode()):08x}"


def write_map(path: str | os.PathLike[str], description: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, **description, "checksum": _checksum(description)}
    with replacing(path) as draft:
        draft.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def read_map(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        content = file.read(_MOST_BYTES)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved map, or is damaged: it is not valid JSON") from error
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise ValueError(f'{path} is not a saved map: it lacks "format": "{FORMAT}"')
    if (version := document.pop("version", None)) != VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this fjlt reads {VERSION}: upgrade fjlt"
        )
    if document.pop("checksum", None) != _checksum(document):
        raise ValueError(
            f"{path} is damaged or was edited: its checksum differs. Plan and save the map again"
        )
    return document
