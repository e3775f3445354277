"""Which files a folder or a glob stands for, and in what order."""

import glob
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from fjlt.io.table.columns import listing

# What lies beside the shards of a data set, and is none of them.
_ASIDE = re.compile(
    r"[._].*|(readme|licen[cs]e|notice)(\.\w+)?|.*\.(md|crc|md5|sha\d*|py|ya?ml|lock|log)|thumbs\.db|desktop\.ini"
    r"|(dataset_infos?|state|config|metadata|manifest|.*\.index)\.json",
    re.I,
)
_NUMBERED = re.compile(r"(.*?)-?(\d+)-of-(\d+)(.*)")
_SPLITS = re.compile(r"(?:^|[/_.-])(train|test|valid|validation|val|dev)(?=$|[/_.-])")


def is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def natural(path: Path) -> list[list[tuple[str, int]]]:
    """A key that puts part-2 before part-10."""
    return [
        [(text, int(digits or -1)) for text, digits in re.findall(r"([^0-9]*)([0-9]*)", part)]
        for part in path.parts
    ]


def matching(pattern: str, is_unit: Callable[[Path], bool]) -> list[Path]:
    """`is_unit` tells a folder that is one array from a folder of shards."""
    files = []
    for path in sorted(map(Path, glob.glob(pattern, recursive=True)), key=natural):
        if path.is_dir() and not is_unit(path):
            files += (
                [] if "**" in pattern or path.name[0] in "._" else sorted(_walk(path, is_unit), key=natural)
            )
        elif not _ASIDE.fullmatch(path.name):
            files.append(path)
    return files


def in_folder(folder: Path, is_unit: Callable[[Path], bool]) -> list[Path]:
    state = folder / "state.json"  # Hugging Face keeps caches beside the files that it lists here
    if state.is_file() and (listed := json.loads(state.read_bytes()).get("_data_files")):
        return [folder / Path(entry["filename"]).name for entry in listed]
    files = sorted(_walk(folder, is_unit), key=natural)
    if not files:
        raise ValueError("it is a folder with no files of data in it")
    _require_one_split(folder, files)
    _require_all_shards(files)
    return files


def _walk(folder: Path, is_unit: Callable[[Path], bool], depth: int = 0) -> Iterator[Path]:
    if depth > 16:
        raise ValueError("its folders are nested more than 16 deep, which is the limit")
    if (
        (folder / "_delta_log").is_dir()
        or (folder / ".hoodie").is_dir()
        or any(folder.glob("metadata/*.metadata.json"))
    ):
        raise ValueError(
            "it is a Delta, Hudi or Iceberg table, whose files hold deleted rows too; export it as Parquet"
        )
    if (folder / "_temporary").is_dir() and not (folder / "_SUCCESS").exists():
        raise ValueError("Spark has not finished writing it: it has _temporary and no _SUCCESS")
    if (folder / "dataset_dict.json").is_file():
        splits = json.loads((folder / "dataset_dict.json").read_bytes())["splits"]
        if len(splits) > 1:
            raise ValueError(f"it holds the splits {listing(splits)}; choose one as in {folder / splits[0]}")
    for path in folder.iterdir():
        if _ASIDE.fullmatch(path.name) and not (path.is_dir() and "=" in path.name):
            continue
        if not path.is_dir() or is_unit(path):
            yield path
        elif (path / "state.json").is_file():
            yield from in_folder(path, is_unit)
        else:
            yield from _walk(path, is_unit, depth + 1)


def _require_one_split(folder: Path, files: list[Path]) -> None:
    splits: dict[str, Path] = {}
    for file in files:
        if found := _SPLITS.search(file.relative_to(folder).as_posix()):
            splits.setdefault(found[1], file)
    if len(splits) > 1:
        split = "train" if "train" in splits else next(iter(splits))
        file = splits[split]
        chosen = (
            file.with_name(f"{file.name.partition(split)[0]}{split}*") if split in file.name else file.parent
        )
        raise ValueError(
            f'it holds the splits {listing(list(splits))}; choose one as in "{chosen}", '
            f'or all with "{folder / "*"}"'
        )


def _require_all_shards(files: list[Path]) -> None:
    """Names like train-00001-of-00004 say how many there are."""
    groups: dict[tuple[Path, str, int], int] = {}
    for file in files:
        if found := _NUMBERED.fullmatch(file.name):
            key = (file.parent, found[1], int(found[3]))
            groups[key] = groups.get(key, 0) + 1
    for (parent, stem, total), count in groups.items():
        if count < total:
            raise ValueError(
                f"it has {count} of the {total} shards of {stem!r}; fetch the rest, "
                f'or to read just these, give "{parent / stem}*"'
            )
