"""Prints docs/api.md from the docstrings: python scripts/api_reference.py > docs/api.md"""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator

MODULES = [
    "fjlt",
    "fjlt.codes",
    "fjlt.hard_inputs",
    "fjlt.linalg",
    "fjlt.neighbors",
    "fjlt.cluster",
    "fjlt.sklearn",
    "fjlt.array_api",
]
RESULTS = {
    "fjlt": [
        "fjlt.diagnostics.summary.Distortion",
        *(f"fjlt.quantize.comparison.{name}" for name in ("Comparison", "Row", "Scope")),
    ]
}


def markdown(docstring: str) -> Iterator[str]:
    """A numpydoc docstring, with its lists of parameters as bullets."""
    introduction, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring.replace("``", "`"), flags=re.M)
    yield introduction.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{body.strip()}\n```"
        elif title == "Notes":
            yield body.strip()
        else:
            entries = [entry.partition("\n") for entry in re.split(r"\n(?=\S)", body.strip())]
            bullets = (
                f"- `{name}`" + f": {' '.join(text.split())}" * bool(text.strip())
                for name, _, text in entries
            )
            yield "\n".join([f"**{title}**\n", *bullets])


def signature(function: object) -> str:
    found = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for name, p in found.parameters.items() if name != "self"]
    return str(inspect.Signature(kept))


def entry(name: str, member: object, level: int = 3) -> Iterator[str]:
    docstring = inspect.cleandoc(member.__doc__ or "")
    if not docstring or "Not a stable interface" in docstring:
        return
    yield f"{'#' * level} `{name}`"
    constructed_by_users = inspect.isclass(member) and "Parameters" in docstring
    if inspect.isroutine(member) or constructed_by_users:
        yield "```text\n" + textwrap.fill(name + signature(member), 110, subsequent_indent="    ") + "\n```"
    yield from markdown(docstring)
    for attribute in vars(member) if inspect.isclass(member) else ():
        value = getattr(member, attribute, None) if not attribute.startswith("_") else None
        if isinstance(value, property) or (inspect.isroutine(value) and value.__module__.startswith("fjlt")):
            yield from entry(f"{name}.{attribute}", value, level + 1)


def paragraphs() -> Iterator[str]:
    yield "# API reference"
    yield "Made from docstrings by `scripts/api_reference.py`. Examples assume `import fjlt, numpy as np`."
    for module in map(importlib.import_module, MODULES):
        yield f"## {module.__name__}"
        yield from markdown(inspect.getdoc(module))
        for name in module.__all__:
            if callable(member := getattr(module, name)):
                yield from entry(name, member)
        for path, _, name in (result.rpartition(".") for result in RESULTS.get(module.__name__, [])):
            yield from entry(name, getattr(importlib.import_module(path), name))


if __name__ == "__main__":
    print("\n\n".join(paragraphs()))
