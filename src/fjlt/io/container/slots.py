"""Where an array may go in an existing container, so that the program that owns it can still read it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fjlt.io.container import nodes

ANNDATA_ARRAY = {"encoding-type": "array", "encoding-version": "0.2.0"}
ANNDATA_MAPPING = {"encoding-type": "dict", "encoding-version": "0.1.0"}
_TABLES = {"obsm": "obs", "varm": "var", "uns": None}


@dataclass
class Slot:
    """A place in an AnnData file. Its rows belong to those of `table`, which has these `names`."""

    refusal: str
    table: str | None
    names: list[str]

    @cached_property
    def _known(self) -> set[str]:
        return set(self.names)

    def check_ids(self, start: int, ids: list[str]) -> None:
        """Ids of another kind than the names prove nothing; the same ones in another order do."""
        for row, (given, name) in enumerate(
            zip(ids, self.names[start : start + len(ids)], strict=False), start
        ):
            if given != name and given in self._known:
                raise ValueError(
                    f"{self.refusal}: row {row + 1} is {given!r}, and {name!r} in its {self.table}; "
                    "put the rows in the same order"
                )

    def check_rows(self, rows: int) -> None:
        if self.table is not None and rows != len(self.names):
            raise ValueError(
                f"{self.refusal}: its {self.table} has {len(self.names)} rows, and the result {rows}; "
                "write a new file"
            )


def anndata_refusal(file: object, name: str | None) -> ValueError:
    last = (name or "X").rpartition("/")[2]
    return ValueError(
        f"cannot write {file}{f':{name}' if name else ''}: AnnData keeps such a result in obsm/NAME; "
        f"write {file}:obsm/{'X_fjlt' if last == 'X' else last}, or a new .h5ad file"
    )


def find_slot(root: Any, file: object, name: str | None) -> Slot | None:
    """The slot, or None in a container that follows no convention. Raises where writing would do damage."""
    refusal = f"cannot write {file}{f':{name}' if name else ''}"
    parts = (name or "X").split("/")
    if nodes.is_anndata(root):
        if len(parts) != 2 or parts[0] not in _TABLES:
            raise anndata_refusal(file, name)
        if parts[0] in root and nodes.is_array(root[parts[0]]):
            raise ValueError(f"{refusal}: it is from before AnnData 0.7; write a new .h5ad file")
        table = _TABLES[parts[0]]
        return Slot(refusal, table, nodes.strings(root[nodes.index_path(root, table)]) if table else [])
    if hasattr(root, "visit") and (
        nodes.is_loom(root) or any(map(nodes.is_tenx, filter(None, root.values())))
    ):
        raise ValueError(f"{refusal}: a 10x Genomics or loom file has no place for it; write a new file")
    for depth in range(1, len(parts)):
        group = "/".join(parts[:depth])
        if group not in root or nodes.is_array(node := root[group]):
            break
        if nodes.sparse_form(node) or nodes.is_anndata(node) or "pandas_type" in node.attrs:
            raise ValueError(f"{refusal}: {group!r} is a matrix or table of its own; choose another name")
    return None
