"""The output of an embedding service, where a line answers one request, for one input or for several."""

import json
from collections.abc import Iterator
from typing import Any

from fjlt.io.table.records import holds_fractions

_REQUEST_KEYS = ("custom_id", "recordId", "key")  # as OpenAI and its imitators, Bedrock and Gemini have it
_RESPONSE_KEYS = ("response", "body", "result", "modelOutput")
_MOST_NAMED_FAILURES = 20

Route = tuple[str, ...]


def request_key(row: Any) -> str | None:
    """The member that holds the caller's own name for a request, if `row` is the answer to one."""
    if not isinstance(row, dict):
        return None
    key = next((key for key in _REQUEST_KEYS if key in row), None)
    answered = any(isinstance(row.get(member), dict) for member in (*_RESPONSE_KEYS, "error"))
    return key if answered or (key != "key" and isinstance(row.get("error"), str)) else None


def is_answer(row: Any) -> bool:
    return request_key(row) is not None or (isinstance(row, dict) and row.get("object") == "list")


class Answers:
    """Turns each answer into one row for each of its embeddings."""

    def __init__(self, first: list[Any], skip_failed: bool, notes: list[str]) -> None:
        self.key, self._skip_failed, self._notes = request_key(first[0]), skip_failed, notes
        self.several = any(len(items) > 1 for row in first for _, items in _embeddings(row, ()))
        if self.several and self.key:
            notes.append(f"each embedding is a row, named by its {self.key}, a colon and its index")

    def rows(self, answers: list[Any]) -> list[Any]:
        return [row for answer in answers for row in self._rows(answer)]

    def _rows(self, answer: Any) -> Iterator[Any]:
        found = dict(_embeddings(answer, ()))
        if not found and (cause := _failure(answer)) and not holds_fractions(answer):
            self._failed(repr(str(answer.get(self.key, "?"))[:80]), cause)
            return
        if len(counts := set(map(len, found.values()))) != 1:
            yield answer
            return
        for position in range(count := counts.pop()):
            row, index = answer, position
            for route, items in found.items():
                row = _replaced(row, route, [item := items[position]])
                index = item.get("index", index) if isinstance(item, dict) else index
            numbered = self.key in row and (self.several or count > 1)
            yield {**row, self.key: f"{row[self.key]}:{index}"} if numbered else row

    def _failed(self, name: str, cause: str) -> None:
        if not self._skip_failed:
            raise ValueError(
                f"the request {name} failed ({cause}); send it again, or pass over it with --skip-failed"
            )
        note = f"skipped: the request {name} failed ({cause})"
        if note not in self._notes and len(self._notes) >= _MOST_NAMED_FAILURES:
            note = "skipped: more requests that failed"
        if note not in self._notes:  # the file may be read several times
            self._notes.append(note)


def _embeddings(record: Any, route: Route) -> Iterator[tuple[Route, list[Any]]]:
    """Each list within that has an item for each input: a vector, or a record that holds one."""
    for key, value in record.items() if isinstance(record, dict) else ():
        if isinstance(value, dict):
            yield from _embeddings(value, (*route, key))
        elif isinstance(value, list) and value and isinstance(item := value[0], list | dict):
            named = "embeddings" in (*route, key) or (isinstance(item, dict) and "embedding" in item)
            if named or holds_fractions(item):
                yield (*route, key), value


def _replaced(record: dict[str, Any], route: Route, value: Any) -> dict[str, Any]:
    return {**record, route[0]: _replaced(record[route[0]], route[1:], value) if route[1:] else value}


def _failure(record: Any) -> str | None:
    """What the service says went wrong, at any level of its answer."""
    if not isinstance(record, dict):
        return None
    if error := record.get("error"):
        said = error.get("message") or error.get("errorMessage") if isinstance(error, dict) else error
        return ascii(said or json.dumps(error))[:200]
    status = record.get("status_code")
    failed = f"status {status}" if isinstance(status, int) and status >= 400 else None
    return next(filter(None, (_failure(record.get(key)) for key in _RESPONSE_KEYS)), failed)
