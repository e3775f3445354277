"""``fjlt check``."""

import json

import click

from fjlt.cli import flags
from fjlt.cli.beside import SameRows
from fjlt.cli.exits import TargetMissed
from fjlt.cli.inputs import open_input, read_whole, require_width
from fjlt.cli.outputs import writing
from fjlt.cli.sample import Sample
from fjlt.diagnostics.distortion import distortion
from fjlt.io import ReadOptions
from fjlt.planning import load


@click.command()
@click.argument("name", metavar="IN")
@click.argument("projected", metavar="OUT")
@click.option(
    "--eps", type=click.FloatRange(min=0), help="Exit with code 3 if the worst error is above this."
)
@flags.norm
@click.option("--map", "map_name", metavar="FILE", help="The map used: gives the norm, and the report's law.")
@click.option("--exact/--sample", default=None, help="All pairs, or a sample.  [default: all, if quick]")
@flags.as_json
@flags.report
@flags.reading
def check(
    name: str,
    projected: str,
    eps: float | None,
    norm: str,
    map_name: str | None,
    exact: bool | None,
    as_json: bool,
    report: str | None,
    read: ReadOptions,
) -> None:
    """Measure how well OUT keeps the distances in IN.

    Give the same flags on reading as to `fjlt project`. Those that name a column or a sheet reach OUT too.
    """
    transform = None if map_name is None else load(map_name)
    k, d = (None, None) if transform is None else transform.shape
    source = open_input(name, read, d)
    beside = SameRows(projected, read, source, projected=True, width=k)
    if transform is not None:
        flags.refuse_given(["norm"] * (norm != transform.norm), f"the map in --map is for {transform.norm}")
        require_width(source, transform.shape[1], f"the map in {map_name} takes")
        norm = transform.norm

    with writing([source, beside.source, *filter(None, [map_name])], files=[report]) as outputs:
        points = read_whole(source)
        images, result = beside.read(len(points), points.ids), beside.source
        if k is not None:
            require_width(result, k, f"the map in {map_name} gives")
        measured = distortion(points.values, images.values, norm, exact=exact)
        if report is not None:
            sample = Sample(source, result.width)
            sample.add(points, images.values)
            sample.write_report(outputs.draft(report), (name, projected), transform, norm)
        figures, lines = measured.to_dict(), [str(measured)]
        if points.ids and measured.pairs:
            for pair in figures["worst_pairs"]:
                pair["ids"] = [points.ids[pair["i"]], points.ids[pair["j"]]]
            lines.append("  the worst pair is {!r} and {!r}".format(*figures["worst_pairs"][0]["ids"]))
        click.echo(json.dumps(figures, indent=2) if as_json else "\n".join(lines))
    if eps is not None and not measured.worst <= eps:
        raise TargetMissed(f"the worst error, {measured.worst:.4g}, is above --eps {eps:g}")
