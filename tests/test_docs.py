"""Every example in the README, the docs and examples/ runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)", re.MULTILINE)
# The examples' packages that `make test` does not install.
OPTIONAL = ("torch", "jax", "trak", "umap", "sentence_transformers")


def page_as_script(page):
    """The page's ``python`` blocks and the ``$`` lines of its ``console`` blocks, in order."""
    text, steps = page.read_text(encoding="utf-8"), []
    for block in BLOCK.finditer(text):
        indent, language, body = block.groups()
        body = re.sub(rf"(?m)^{indent}", "", body)
        if language == "python":
            # Blank lines in front make a traceback give the page's own line numbers.
            source = "\n" * text.count("\n", 0, block.start(3)) + body
            steps.append(f"exec(compile({source!r}, {str(page)!r}, 'exec'))")
        elif language == "console":
            commands = [["bash", "-eo", "pipefail", "-c", line] for line in COMMAND.findall(body)]
            steps += [f"__import__('subprocess').run({command!r}, check=True)" for command in commands]
    return "\n".join(steps)


def run_python(folder, *arguments):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )
    for package in OPTIONAL:
        if f"No module named '{package}'" in result.stderr:
            pytest.skip(f"ran up to the first example that needs {package}")
    return result


@pytest.mark.docs
@pytest.mark.parametrize("page", [page for page in PAGES if page_as_script(page)], ids=lambda page: page.name)
def test_page(page, tmp_path):
    result = run_python(tmp_path, "-c", page_as_script(page))
    assert result.returncode == 0, result.stderr


@pytest.mark.docs
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_example(script, tmp_path):
    result = run_python(tmp_path, script)
    assert result.returncode == 0, result.stderr
    assert result.stdout or any(tmp_path.iterdir()), "the example shows nothing"


def test_the_api_reference_is_current(tmp_path):
    made = run_python(tmp_path, ROOT / "scripts/api_reference.py").stdout
    assert made == (ROOT / "docs/api.md").read_text(encoding="utf-8"), "run scripts/api_reference.py again"


@pytest.mark.parametrize(
    ("last_block", "complaint"),
    [("python\nassert n == 4", 'page.md", line 16'), ("console\n$ false | cat", "false | cat")],
)
def test_blocks_share_names_and_files_and_a_wrong_one_fails(tmp_path, last_block, complaint):
    blocks = [
        "python\nn = 3",
        "sh\nexit 1",
        "console\n$ echo \\\n  5 > five\noutput",
        "python\nprint(n, *open('five'))",
    ]
    page = tmp_path / "page.md"
    page.write_text("".join(f"```{block}\n```\n" for block in [*blocks, last_block]))
    result = run_python(tmp_path, "-c", page_as_script(page))
    assert result.stdout.split() == ["3", "5"]
    assert result.returncode != 0
    assert complaint in result.stderr
