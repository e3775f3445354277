"""What `fjlt.compare` returns."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from fjlt.base import validation
from fjlt.base.extras import require

FITTED, PLAIN, PCA, PROJECTION, FLOAT16 = METHODS = (
    "fitted codes",
    "plain codes",
    "PCA",
    "projection",
    "float16",
)
_LINE = 100


class Row(NamedTuple):
    """One way to shrink the rows.

    Attributes
    ----------
    method : str
        "fitted codes", "plain codes", "PCA", "projection" or "float16".
    size : int
        The bytes of a row.
    recall : float
        The share of the true neighbours that a search of the shrunk rows finds, with no reranking.
    standard_error : float
        Of the recall, from the choice of queries.
    call : str
        The Python that does it.
    setting : int
        That call's size, bits or dimension.
    """

    method: str
    size: int
    recall: float
    standard_error: float
    call: str
    setting: int


class Scope(NamedTuple):
    """What a recall was measured on.

    Attributes
    ----------
    metric : str
    n : int
        The neighbours of a query.
    queries, searched, total : int
        How many queries were asked, among how many rows, of how many in all.
    held_out : bool
        The queries were taken from the rows.
    original_size : int
        The bytes of a row as it was given.
    """

    metric: str
    n: int
    queries: int
    searched: int
    total: int
    held_out: bool
    original_size: int

    def sentences(self) -> str:
        source = "held-out" if self.held_out else "given"
        queries = f"{self.queries:,} {source} {'query' if self.queries == 1 else 'queries'}"
        rows = f"{self.searched:,} rows of {self.original_size:,} bytes"
        text = f"True recall of {self.n} neighbours by {self.metric}, for {queries} among {rows}."
        if self.searched + self.held_out * self.queries < self.total:
            text += f" Recall falls as the rows grow, so expect less among all {self.total:,}."
        return text


@dataclass(frozen=True, repr=False)
class Comparison:
    """The true recall of each way to shrink some rows, at a range of sizes. It prints as a table.

    Attributes
    ----------
    rows : list of Row
    scope : Scope
    """

    rows: list[Row]
    scope: Scope

    def smallest(self, recall: float) -> Row:
        """The row of least size that reaches this recall. If none does, it raises ValueError."""
        recall = validation.fraction("recall", recall, allow_one=True)
        if reaching := [row for row in self.rows if row.recall >= recall]:
            return min(reaching, key=lambda row: (row.size, -row.recall))
        best = max(self.rows, key=lambda row: row.recall)
        raise ValueError(
            f"no row reaches a recall of {recall}, and the best is {best.recall:.3f}, by {best.method}: "
            "compare larger sizes, or rerank by Quantizer.nearest(rows=)"
        )

    def curves(self) -> dict[str, list[Row]]:
        """The rows of each method that has any, by rising size."""
        found = {method: [row for row in self.rows if row.method == method] for method in METHODS}
        return {method: rows for method, rows in found.items() if rows}

    def plot(self, ax: Any = None) -> Any:
        """Draw recall against bytes, with bars of two standard errors. Return the Matplotlib axes."""
        if ax is None:
            ax = require("matplotlib.pyplot", "plot", "Comparison.plot").subplots()[1]
        for (method, rows), marker in zip(self.curves().items(), "osD^*", strict=False):
            sizes = [row.size for row in rows]
            recalls = [row.recall for row in rows]
            bars = [2 * row.standard_error for row in rows]
            ax.errorbar(sizes, recalls, bars, marker=marker, markersize=5, label=method)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:.0f}")
        ax.set(xlabel=f"bytes a row (of {self.scope.original_size:,})", ylim=(0, 1.03))
        ax.set(ylabel=f"share of the true {self.scope.n} nearest found")
        ax.set_title(
            f"{self.scope.queries:,} queries among {self.scope.searched:,} rows, by {self.scope.metric}"
        )
        ax.grid(alpha=0.3)
        ax.legend(loc="best")
        return ax

    def legend(self) -> str:
        """What the table's signs mean."""
        unit_rows = " U is X with each row scaled to length 1." if self.scope.metric == "cosine" else ""
        return f"± is one standard error.{unit_rows}"

    def table(self, call: Callable[[Row], str] | None = None) -> str:
        """As it prints. The last column is `call(row)`, or by default `row.call`."""
        lines = [
            textwrap.fill(self.scope.sentences(), _LINE),
            "",
            f"{'method':12}  {'bytes':>6}  {'recall':13}  call",
        ]
        for row in self.rows:
            recall = f"{row.recall:.3f} ± {row.standard_error:.3f}"
            lines.append(f"{row.method:12}  {row.size:6,}  {recall}  {call(row) if call else row.call}")
        return "\n".join([*lines, "", self.legend()])

    def __repr__(self) -> str:
        return self.table()
