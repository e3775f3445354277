"""Formats that are not read: their names, and how to convert them."""

import re
from pathlib import Path

_SAVE = "save the data as .npy, Parquet or CSV"
# The name, the first bytes, the suffixes, and the remedy.
_FOREIGN = [
    ("an old or encrypted Excel workbook", rb"\xd0\xcf\x11\xe0", (".xls",), "save it as .xlsx or CSV"),
    ("an OpenDocument or binary Excel workbook", None, (".ods", ".xlsb"), "save it as .xlsx or CSV"),
    ("compressed with Zstandard, LZ4 or 7-Zip", rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf", (),
     "unpack it, or pipe it in"),
    ("a tar archive", rb"(?s:.{257})ustar", (".tar", ".tgz"), "unpack it first"),
    ("an SQLite database", rb"SQLite format 3", (), _SAVE),
    ("a DuckDB database", rb"(?s:.{8})DUCK", (), _SAVE),
    ("R data", rb"RD[XA][23]\n", (".rds", ".rda", ".rdata"), _SAVE),
    ("an Avro file", rb"Obj\x01", (), _SAVE),
    ("an ORC file", rb"ORC[\x00-\x1f]", (".orc",), _SAVE),
    ("a GGUF model", rb"GGUF", (), _SAVE),
    ("a netCDF 3 file", rb"CDF[\x01\x02\x05]", (), _SAVE),
    ("a FAISS index", None, (".faiss",), _SAVE),
    ("a TFRecord file", None, (".tfrecord", ".tfrecords"), _SAVE),
    ("a Stata, SPSS or SAS file", rb"<stata_dta>|\$FL[23]", (".dta", ".sav", ".sas7bdat"), _SAVE),
    ("an image or a PDF", rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*|%PDF-", (), _SAVE),
    ("XML or HTML", rb"(?i)\s*<(\?xml|!doctype|html|table)", (".xml", ".html"), _SAVE),
    ("YAML", None, (".yaml", ".yml"), "save it as JSON"),
    ("a Git LFS pointer, not the data", rb"version https://git-lfs", (), "fetch it with git lfs pull"),
]  # fmt: skip


def refuse_foreign(path: Path, start: bytes, by_name: bool) -> None:
    """Raise ValueError for a format that the first bytes show, or with `by_name` the suffix."""
    suffix = path.suffix.lower() if by_name else None
    given, target = repr(path.as_posix()), repr(path.with_suffix(".npy").as_posix())
    if suffix in (".pt", ".pth", ".ckpt") or _is_torch(path, start):
        raise ValueError(
            "it is a PyTorch file, a pickle, and nothing is ever unpickled; convert its tensor with: "
            f"python -c \"import numpy, torch; t = torch.load({given}, 'cpu', weights_only=True).detach(); "
            f'numpy.save({target}, t.to(torch.promote_types(t.dtype, torch.float32)).numpy())"'
        )
    if suffix in (".pkl", ".pickle", ".joblib") or re.match(rb"\x80[\x02-\x05]", start):
        module = "joblib" if suffix == ".joblib" else "pickle"
        raise ValueError(
            "it is a pickle, and nothing is ever unpickled; if you trust it, convert it with: "
            f"python -c \"import numpy, {module}; numpy.save({target}, {module}.load(open({given}, 'rb')))\""
        )
    if suffix == ".bin" and re.match(rb"\d+ \d+\n.*?[\x00-\x08]", start, re.S):
        raise ValueError("it is binary word2vec, which is not read; save it as text, with binary=False")
    for name, signature, suffixes, remedy in _FOREIGN:
        if suffix in suffixes or (signature and re.match(signature, start)):
            raise ValueError(f"it is {name}, which is not read; {remedy}")


def _is_torch(path: Path, start: bytes) -> bool:
    if not start.startswith(b"PK\3\4"):
        return False
    import zipfile  # slow to import, and few files need it

    with zipfile.ZipFile(path) as archive:
        return any(member.endswith("/data.pkl") for member in archive.namelist())
