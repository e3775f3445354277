"""The values of ``--metric``."""

from typing import Any

import click

from fjlt.distance.metrics import metric_named


class MetricName(click.Choice[str]):
    """As a `click.Choice`, which answers another library's name for a metric with ours."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            return metric_named(value, self.choices, "this command").name
        except ValueError as error:
            self.fail(str(error).removeprefix("metric "), param, ctx)
