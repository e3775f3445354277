"""``fjlt project``."""

import importlib
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import click

from fjlt.base.validation import result_dtype
from fjlt.cli import flags
from fjlt.cli.console import counted, say
from fjlt.cli.inputs import count_rows, naming_rows, open_input, require_width, streamed
from fjlt.cli.outputs import Outputs, writing
from fjlt.dimensions import choose_k, law_of, promises_nothing
from fjlt.io import STANDARD_OUTPUT, ReadOptions, Sink, Source, output_format
from fjlt.io.opening import format_by_name, split_dataset
from fjlt.io.source import batch_rows
from fjlt.maps import laws
from fjlt.planning import load, plan
from fjlt.transform import Transform


@click.command()
@click.argument("name", metavar="IN")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="OUT",
    help="A .npy, .csv, .tsv, .parquet, .fvecs, .h5, .h5ad or .zarr file, or - for standard output.",
)
@click.option("-k", type=flags.COUNT, help="The output dimension.")
@click.option("--eps", type=flags.FRACTION, help="Choose k for this relative error in squared distances.")
@click.option("--map", "map_name", metavar="FILE", help="Use a map that --save-map wrote.")
@flags.failure
@flags.method
@flags.norm
@flags.seed
@flags.method_options
@click.option("--save-map", metavar="FILE", help="Save the map, to send other files through it.")
@flags.report
@flags.threads
@click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on this Dask cluster, from Zarr to Zarr or from Parquet to Parquet shards.",
)
@flags.reading
def project(
    name: str,
    output: str,
    k: int | None,
    eps: float | None,
    map_name: str | None,
    failure: float,
    method: str,
    norm: str,
    seed: int,
    options: dict[str, Any],
    save_map: str | None,
    report: str | None,
    threads: int | None,
    scheduler: str | None,
    read: ReadOptions,
) -> None:
    """Map the rows of IN to fewer dimensions, keeping distances.

    IN is a file, a folder or a quoted glob of files that go together, or - for standard input.
    """
    flags.exactly_one({"-k": k, "--eps": eps, "--map": map_name})
    to_shards = (
        scheduler is not None
        and output != STANDARD_OUTPUT
        and format_by_name(split_dataset(output)[0]) in ("parquet", None)
    )
    if not to_shards and output_format(output) == "ivecs":
        raise ValueError(f"cannot write {output}: .ivecs holds integers; write .fvecs")
    if scheduler is not None:
        flags.refuse_given(["report"], "after --scheduler, `fjlt check --report` makes it")
    if map_name is not None:
        flags.refuse_given(["method", "norm", "seed", "options"], "the map in --map has its own")
        transform = load(map_name)
        source = open_input(name, read, transform.shape[1])
        require_width(source, transform.shape[1], f"the map in {map_name} takes")
    else:
        source = open_input(name, replace(read, same_columns=save_map is not None))
    if scheduler is not None and source.format != (
        "parquet" if to_shards else "zarr" if output_format(output) == "zarr" else None
    ):
        raise ValueError(
            "--scheduler goes from Zarr to Zarr, or from Parquet to a folder of Parquet shards: "
            "name such an input and output, or leave it out"
        )

    inputs: list[Source | str] = [source, *filter(None, [map_name])]
    with writing(inputs, [None if to_shards else output], [save_map, report]) as outputs:
        if eps is not None:
            n = max(1, count_rows(source))
            k, advice = choose_k(n, eps, source.width, failure, norm, method, options)
            if advice:
                say(f"warning: {advice}")
        if k is not None:
            transform = plan(source.width, k, method, norm, seed, **options)
        if save_map is not None:
            transform.save(outputs.draft(save_map))
        if scheduler is not None:
            if to_shards:
                project_parquet = importlib.import_module("fjlt.dask.shards").project_parquet
                rows = project_parquet(source, output, transform, scheduler, threads=threads)
            else:
                project_zarr = importlib.import_module("fjlt.dask").project_zarr
                rows = project_zarr(
                    name, output, transform, scheduler, transpose=read.transpose, threads=threads
                )
            say(f"wrote {output}: {counted(rows, 'row')} of {transform.shape[0]:,}")
        else:
            _project_here(source, (name, output), transform, outputs, report, threads)
    # The law takes SciPy, whose import is as slow as projecting a gigabyte: a script gets it only by asking.
    with_law = sys.stderr.isatty() or eps is not None or report is not None or flags.was_given("failure")
    say(_describe(transform, count_rows(source) if with_law else 0, failure))


def _project_here(
    source: Source,
    names: tuple[str, str],
    transform: Transform,
    outputs: Outputs,
    report: str | None,
    threads: int | None,
) -> None:
    k, dtype = transform.shape[0], result_dtype(source.dtype)
    sink = outputs.sink(names[1], k, dtype, source=source, vector=source.vector and source.rows == 1)
    sample = None if report is None else importlib.import_module("fjlt.cli.sample").Sample(source, k)
    with (
        streamed(source, batch_rows(k, dtype), "projecting") as batches,
        _writing_behind(sink, names[1]) as write,
    ):
        for start, batch in batches:
            with naming_rows(source, start):
                images = transform.apply(batch.values, threads=threads)
            write(images, batch.ids, batch.text)
            if sample is not None:
                sample.add(batch, images)
    if report is not None and sample is not None:
        sample.write_report(outputs.draft(report), names, transform, transform.norm)


@contextmanager
def _writing_behind(sink: Sink, name: str) -> Iterator[Callable[..., None]]:
    """`sink.write` in a thread, so that one batch is written while the next is projected."""
    if name == STANDARD_OUTPUT:  # a pipe may block for good, and Ctrl-C reaches only this thread
        yield sink.write
        return
    pending: list[Future[None]] = []

    def write(*rows: Any) -> None:
        if pending:
            pending.pop().result()
        pending.append(pool.submit(sink.write, *rows))

    with ThreadPoolExecutor(1, thread_name_prefix="fjlt-write") as pool:
        yield write
        if pending:
            pending.pop().result()


def _describe(transform: Transform, n: int, failure: float) -> str:
    k, d = transform.shape
    text = f"map: {d:,} to {k:,} dimensions, {transform.method}, {transform.norm}, seed {transform.seed}"
    if n > 1 and (law := law_of(transform)) is not None:
        text += f"; {_promise(law, n, failure)}"
    return text


def _promise(law: laws.Law, n: int, failure: float) -> str:
    probability = f"with probability {1 - failure:.10g}"
    all_pairs, one_pair = laws.worst_eps(law, n, failure), laws.worst_eps(law, 2, failure)
    if not promises_nothing(all_pairs):
        return f"all pairs within eps={all_pairs:.3g} {probability}"
    text = "k is too small for a guarantee on all pairs"
    if not promises_nothing(one_pair):
        text += f", but a given pair is within eps={one_pair:.3g} {probability}"
    return f"{text}: `fjlt check` measures the errors"
