"""The saved form of a map or a quantizer: a few lines of versioned JSON."""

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
    write_description(path, FORMAT, VERSION, description)


def read_map(path: str | os.PathLike[str]) -> dict[str, Any]:
    return read_description(path, FORMAT, VERSION, _MOST_BYTES)


def write_description(
    path: str | os.PathLike[str], format: str, version: int, description: dict[str, Any]
) -> None:
    document = {"format": format, "version": version, **description, "checksum": _checksum(description)}
    with replacing(path) as draft:
        draft.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def read_description(
    path: str | os.PathLike[str], format: str, version: int, most_bytes: int
) -> dict[str, Any]:
    kind = format.removeprefix("fjlt-")
    with open(path, "rb") as file:
        content = file.read(min(most_bytes, os.fstat(file.fileno()).st_size or _MOST_BYTES))
    if content.startswith(b"fjlt-index"):
        raise ValueError(f"{path} is not a saved {kind} but an index, which fjlt.neighbors.load reads")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved {kind}, or is damaged: it is not valid JSON") from error
    if not isinstance(document, dict) or document.pop("format", None) != format:
        raise ValueError(f'{path} is not a saved {kind}: it lacks "format": "{format}"')
    if (found := document.pop("version", None)) != version:
        raise ValueError(f"{path} has format version {found!r}, and this fjlt reads {version}: upgrade fjlt")
    if document.pop("checksum", None) != _checksum(document):
        raise ValueError(
            f"{path} is damaged or was edited: its checksum differs. Make and save the {kind} again"
        )
    return document
