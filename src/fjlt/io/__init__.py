"""Read and write the files that people keep vectors in, a batch of rows at a time.

`open_source` gives a `Source`: its ``width``, its ``rows`` where the file states them, ``notes`` on what was
taken as header, ids and data, and the rows themselves through ``batches()`` or ``read_all()``. `ReadOptions`
settles what a file leaves open, one field per command-line flag. `open_sink` takes batches and puts the
output in place only when all of them are written.

A file that cannot be read raises ValueError, in one line that starts with its name. A missing file or a full
disk raises OSError, and a missing extra ImportError.

Examples
--------
>>> import pathlib, tempfile
>>> from fjlt.io import open_sink, open_source
>>> folder = tempfile.TemporaryDirectory()
>>> table, output = pathlib.Path(folder.name, "in.csv"), pathlib.Path(folder.name, "out.csv")
>>> _ = table.write_text("id;a;b\\n7;1,5;2\\n9;3;4,25\\n")
>>> source = open_source(table)
>>> with open_sink(output, width=1, dtype=source.dtype, source=source) as sink:
...     for batch in source.batches():
...         sink.write(batch.values.sum(axis=1, keepdims=True), batch.ids, batch.text)
>>> output.read_text().split()
['id,fjlt_0', '7,3.5', '9,7.25']
>>> folder.cleanup()
"""

from fjlt.io.format import READ_FORMATS, WRITE_FORMATS
from fjlt.io.opening import open_source
from fjlt.io.options import ReadOptions
from fjlt.io.sink import (
    STANDARD_OUTPUT,
    Sink,
    open_sink,
    output_format,
    output_place,
    refuse_to_replace,
)
from fjlt.io.source import Batch, Source

__all__ = [
    "READ_FORMATS",
    "STANDARD_OUTPUT",
    "WRITE_FORMATS",
    "Batch",
    "ReadOptions",
    "Sink",
    "Source",
    "open_sink",
    "open_source",
    "output_format",
    "output_place",
    "refuse_to_replace",
]
