"""``fjlt quantize``."""

from typing import Any

import click
import numpy as np

import fjlt
from fjlt.cli import code_files, flags
from fjlt.cli.code_files import as_codes, naming_files, require_code_width, rows_to_sample
from fjlt.cli.console import say
from fjlt.cli.inputs import name_of, naming_rows, open_input, require_width, streamed
from fjlt.cli.outputs import Outputs, writing
from fjlt.io import STANDARD_OUTPUT, ReadOptions, Source, output_format
from fjlt.io.opening import split_dataset
from fjlt.io.source import batch_rows

# Recall falls as the rows grow, so --recall searches more of them than a comparison does.
_ROWS_FOR_A_RECALL, _ENTRIES_FOR_A_RECALL = 100_000, 1 << 26


@click.command()
@click.argument("name", metavar="IN")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="OUT",
    help="A .npy, .parquet, .h5, .zarr, .csv or .tsv file, or - for standard output.",
)
@click.option("--size", type=int, metavar="BYTES", help="Fit codes of at most so many bytes a row.")
@click.option(
    "--recall", type=flags.FRACTION, help="Fit the smallest codes that keep this share of the neighbours."
)
@click.option("--bits", type=click.IntRange(1, 8), help="Plain codes, of so many bits a coordinate.")
@click.option("--quantizer", "quantizer_name", metavar="FILE", help="Use a quantizer that was saved before.")
@click.option(
    "--save-quantizer",
    metavar="FILE",
    help="Codes mean nothing without their quantizer.  [default: OUT.quantizer.json]",
)
@click.option(
    "--decode", is_flag=True, help="IN holds codes of --quantizer: write the rows that they stand for."
)
@code_files.metric
@click.option("--queries", "queries_name", metavar="FILE", help="For --recall.  [default: rows held out]")
@click.option(
    "-n", type=flags.COUNT, default=10, show_default=True, help="For --recall: a query's neighbours."
)
@code_files.seed
@code_files.threads
@flags.reading
def quantize(
    name: str,
    output: str,
    quantizer_name: str | None,
    save_quantizer: str | None,
    decode: bool,
    queries_name: str | None,
    threads: int | None,
    read: ReadOptions,
    **settings: Any,
) -> None:
    """Shrink the rows of IN to short codes, with their ids and text.

    `fjlt compare` shows what each size keeps, and `fjlt neighbors --quantizer` searches the codes.
    """
    _check_flags(quantizer_name, decode, output, settings)
    if quantizer_name is None:
        save_quantizer = save_quantizer or _beside(output)
        quantizer, source = None, open_input(name, read)
    else:
        quantizer = fjlt.Quantizer.load(quantizer_name)
        code_files.require_same_metric(settings["metric"], quantizer.metric, quantizer_name)
        source = _opened_for(quantizer, quantizer_name, name, read, decode)
    queries = code_files.open_queries(queries_name, read, source)

    inputs: list[Source | str] = [source, *filter(None, [queries, quantizer_name])]
    with writing(inputs, [output], [save_quantizer]) as outputs:
        if quantizer is None:
            with naming_files(X=source, queries=queries):
                quantizer = _made(source, queries, threads, **settings)
        say(repr(quantizer))
        if save_quantizer is not None:
            quantizer.save(outputs.draft(save_quantizer))
        (_decode if decode else _encode)(quantizer, source, outputs, output, threads)


def _check_flags(quantizer_name: str | None, decode: bool, output: str, settings: dict[str, Any]) -> None:
    if decode and quantizer_name is None:
        raise click.UsageError("--decode needs --quantizer, the file that was saved with the codes")
    ways = {f"--{way}": settings[way] for way in ("size", "recall", "bits")}
    flags.exactly_one(ways | {"--quantizer": quantizer_name})
    if settings["recall"] is None:
        flags.refuse_given(["queries_name", "n"], "it goes with --recall")
    if quantizer_name is not None:
        flags.refuse_given(["seed"], "the quantizer in --quantizer has its own")
    if settings["bits"] is not None and settings["metric"] != "euclidean":
        flags.refuse_given(
            ["metric"], "plain codes are searched by Euclidean distance, and --size takes any metric"
        )
    if decode and output_format(output) == "ivecs":
        raise ValueError(f"cannot write {output}: .ivecs holds integers; write .fvecs")


def _beside(output: str) -> str:
    if output == STANDARD_OUTPUT:
        raise click.UsageError("give --save-quantizer FILE: the codes cannot be used without it")
    path, dataset = split_dataset(output)
    array = "" if dataset is None else f".{dataset.replace('/', '.')}"
    return f"{path}{array}.quantizer.json"


def _opened_for(quantizer: Any, quantizer_name: str, name: str, read: ReadOptions, decode: bool) -> Source:
    source = open_input(name, read, quantizer.code_size if decode else quantizer.d)
    if decode:
        require_code_width(source, quantizer.code_size, quantizer_name)
    elif source.width == quantizer.code_size != quantizer.d:
        raise ValueError(
            f"{name_of(source)} is as wide as the codes of {quantizer_name}: to go back, give --decode"
        )
    else:
        require_width(source, quantizer.d, f"the quantizer in {quantizer_name} takes")
    return source


def _made(
    source: Source,
    queries: Source | None,
    threads: int | None,
    size: int | None,
    recall: float | None,
    bits: int | None,
    metric: str,
    n: int,
    seed: int,
) -> Any:
    # These take SciPy, which is slow to import, and --help does without.
    from fjlt.quantize import arrays, fitting, spectrum

    d = source.width
    if recall is not None:
        return _smallest(source, queries, recall, metric, n, seed, threads)
    if size is not None:
        fitting.checked_size(size, d)  # before a long file is read
    rows = rows_to_sample(source, spectrum.sample_size(d), seed).values
    if size is not None:
        return fjlt.Quantizer.fit(rows, size, metric, seed=seed, threads=threads)
    assert bits is not None
    return fjlt.Quantizer(d, bits, seed, spectrum.center_of(arrays.unread_matrix(rows, "X"), seed))


def _smallest(
    source: Source, queries: Source | None, recall: float, metric: str, n: int, seed: int, threads: int | None
) -> Any:
    from fjlt.quantize.trial import usual_sample

    sample = max(usual_sample(source.width), min(_ROWS_FOR_A_RECALL, _ENTRIES_FOR_A_RECALL // source.width))
    trial = code_files.trial_of(source, queries, metric, n, sample, seed, threads)
    codec, found = trial.smallest_fitted(recall)
    measured = f"{codec.code_size} bytes a row keep a recall of {found.mean:.3f} ± {found.standard_error:.3f}"
    if not found.reaches(recall):
        raise ValueError(
            f"no codes surely reach --recall {recall}, as {measured}: ask for less, or give --size"
        )
    say(measured)
    say(trial.scope.sentences())
    return fjlt.Quantizer._of(codec)


def _encode(quantizer: Any, source: Source, outputs: Outputs, output: str, threads: int | None) -> None:
    from fjlt.quantize.drift import warn_of_drift

    sink = outputs.sink(output, quantizer.code_size, np.uint8, source=source)
    far = 0
    with streamed(source, batch_rows(source.width, source.dtype), "encoding") as batches:
        for start, batch in batches:
            with naming_rows(source, start), code_files.naming_batch(source, start):
                codes, far_here = quantizer._encoded(batch.values, threads)
            sink.write(codes, batch.ids, batch.text)
            far += far_here
    # For the whole file, since one batch of a sorted file is no sample of it.
    warn_of_drift(far, sink.rows)


def _decode(quantizer: Any, source: Source, outputs: Outputs, output: str, threads: int | None) -> None:
    dtype = quantizer.decode(np.empty((0, quantizer.code_size), np.uint8)).dtype
    sink = outputs.sink(output, quantizer.d, dtype, source=source)
    with streamed(source, batch_rows(quantizer.d, dtype), "decoding") as batches:
        for start, batch in batches:
            codes = as_codes(batch.values, source)
            with code_files.naming_batch(source, start):
                sink.write(quantizer.decode(codes, threads), batch.ids, batch.text)
