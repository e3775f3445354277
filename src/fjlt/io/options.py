"""What a user can say about an input file."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settings for `open_source`. Error messages name each as its flag: ``id_column`` is ``--id-column``.

    A column is given by its name or else by its number, counted from 1, or from -1 for the last.

    Attributes
    ----------
    format : str, optional
        One of `READ_FORMATS`, in place of what the name and the first bytes suggest.
    transpose : bool
        The file's columns are the points.
    id_column : str, optional
        The column that names the rows, or "none".
    drop, text_column : sequence of str
        Columns to leave out, and columns to carry as text rather than read as data.
    header : bool, optional
        Whether a table's first row names its columns (``--header``, ``--no-header``).
    header_rows : int, optional
        The number of rows of a header that has several levels.
    skip_empty : bool
        Pass over rows whose cells are all empty, even in a table without ids.
    skip_failed : bool
        Pass over the requests that failed, in the batch output of an embedding service.
    skip_rows : int
        Lines to pass over at the top of a table.
    delimiter : str, optional
        One character, or "tab", "space" (any run of blanks), "comma" or "semicolon".
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str, optional
        A worksheet's name or number.
    column : str, optional
        The column that holds each row's vector, or "none" for the columns of single numbers.
    orient : {"columns", "index"}, optional
        Whether the keys of a JSON object name columns or rows.
    width : int, optional
        The number of columns of a file that does not state it: svmlight, raw floats, and sparse vectors
        in cells. Other formats ignore it.
    index_base : {0, 1}, optional
        The first index of an svmlight file.
    same_columns : bool
        Other files must line up with this one, as when its map is saved or it is searched by queries. An
        svmlight file is then never guessed to be zero-based. Implied by `width`; has no flag.
    optional_columns : bool
        The file may lack the columns that `id_column`, `drop` and `text_column` name, as queries lack the
        labels of their base. Has no flag.
    row_numbers : bool
        A pandas index is kept even if it counts from 0, as that of the first of several shards does.
        Has no flag.
    exact_integers : bool
        An integer that float64 cannot hold is an error. The commands that compare rows set it.
    hashes : bool
        The rows are bits: a column of hashes is the data, and is given as bytes. A metric on bits sets it.

    Examples
    --------
    >>> ReadOptions(delimiter="tab", drop=["label"]).delimiter
    '\\t'
    """

    format: str | None = None
    transpose: bool = False
    id_column: str | None = None
    drop: Sequence[str] = ()
    text_column: Sequence[str] = ()
    header: bool | None = None
    skip_rows: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    column: str | None = None
    width: int | None = None
    index_base: int | None = None
    same_columns: bool = False
    optional_columns: bool = False
    header_rows: int | None = None
    skip_empty: bool = False
    orient: str | None = None
    row_numbers: bool = False
    skip_failed: bool = False
    exact_integers: bool = False
    hashes: bool = False

    def __post_init__(self) -> None:
        for name in ("drop", "text_column"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))
        if self.delimiter is not None:
            delimiter = _DELIMITER_WORDS.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or delimiter in '"\r\n':
                raise ValueError(f"--delimiter takes one character, tab or space, not {delimiter!r}")
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal takes '.' or ',', not {self.decimal!r}")
        if self.index_base not in (None, 0, 1):
            raise ValueError(f"--index-base takes 0 or 1, not {self.index_base!r}")
        if self.width is not None and self.width < 1:
            raise ValueError(f"--width must be at least 1, not {self.width}")
        if self.orient not in (None, "columns", "index"):
            raise ValueError(f"--orient takes columns or index, not {self.orient!r}")
        if self.header_rows is not None:
            if self.header_rows < 1 or self.header is False:
                raise ValueError("--header-rows must be at least 1, and does not go with --no-header")
            object.__setattr__(self, "header", True)
        if self.skip_rows < 0:
            raise ValueError(f"--skip-rows must be at least 0, not {self.skip_rows}")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ValueError(f"--encoding {self.encoding} is unknown; try utf-8 or cp1252") from None
