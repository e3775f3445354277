"""Output that appears whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator["Path"]:
    """Yield a draft path, for a file or a folder, that takes the place of `path` if the block succeeds."""
    # Every map can be saved, so these would otherwise add to every start-up.
    import shutil
    from pathlib import Path

    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"cannot write {path}: it is not a regular file")
    workspace = target.with_name(f".fjlt-{os.urandom(8).hex()}")
    # Others cannot enter it. Not mkdtemp's 0o700: for that mode alone, Windows withholds the permissions
    # of the target's folder, and the output would stay its owner's only.
    workspace.mkdir(0o744)
    draft, earlier = workspace / target.name, workspace / f"{target.name}.earlier"
    try:
        yield draft
        if draft.is_dir() and target.is_dir():
            target.rename(earlier)  # a rename cannot replace a folder that holds files
        elif target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        shutil.rmtree(workspace, ignore_errors=True)
