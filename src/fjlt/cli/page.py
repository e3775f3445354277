"""The parts of a self-contained HTML page. It runs no script and loads nothing."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources


def page(title: str, body: str) -> str:
    """`title` is text, and `body` is HTML. Write the result as UTF-8."""
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{inert(title)}</title>
<style>{style}</style>
</head>
<body>
{body}
</body>
</html>
"""


def card(title: str, content: str, note: str = "") -> str:
    """All three are HTML."""
    return f"<section><h2>{title}</h2>{content}{f'<p>{note}</p>' if note else ''}</section>\n"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], style: str = "") -> str:
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "".join("<tr>" + "".join(f"<td>{inert(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<table class="{style}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def inert(value: object) -> str:
    """Any value as inert text. A file name may hold surrogates, which UTF-8 cannot encode."""
    text = value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
    return escape(text.encode("utf-8", "replace").decode())
