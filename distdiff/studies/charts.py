"""A study's figures: lines over one label, or forecast fans."""

import math
from collections.abc import Container
from itertools import cycle

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas.api.types import is_integer_dtype, is_numeric_dtype

from distdiff.display.columns import QUOTED, title
from distdiff.display.figures import BLUE, GREEN, GREY, ORANGE, panels
from distdiff.evaluation.metrics import INTERVAL_LEVELS
from distdiff.studies.spec import Chart
from distdiff.training.plots import draw_fan

_Pen = tuple[str, str]  # colour and marker; shapes differ so that equal points both show
_PENS = (BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), ("#cc79a7", "v"), ("#e69f00", "D"), (GREY, "P")
_WIDEST_LINEAR = 1000  # beyond this ratio of times, a linear axis flattens the short ones
_MOST_COLUMNS = 4
_MOST_SLANTED = 6  # more names than this on an axis overlap unless they are steep


def _groups(frame: pd.DataFrame, label: str | None) -> list[tuple[str, pd.DataFrame]]:
    if label not in frame:
        return [("", frame)]
    return [(str(name), group) for name, group in frame.groupby(label, sort=False)]


def _draw_means(axes: Axes, frame: pd.DataFrame, x: str, y: str, label: str, pen: _Pen) -> None:
    """With several seeds, a bar shows their deviation."""
    numeric, (colour, marker) = is_numeric_dtype(frame[x]), pen
    by_seed = (
        frame[y]
        .groupby([frame[x], frame["seed"]], sort=numeric)
        .mean()
        .groupby(level=0, sort=False)
    )
    means, deviations = by_seed.mean(), by_seed.std()
    dashes, face = ("--", "none") if y.endswith(QUOTED) else ("-", colour)
    style: dict = {"ls": dashes, "ms": 4} if numeric else {"ls": "", "ms": 7}
    if means.notna().any():
        axes.plot(means.index, means, marker=marker, c=colour, mfc=face, label=label, **style)
    if deviations.any():
        axes.errorbar(means.index, means, deviations, fmt="none", ecolor=colour, capsize=3)


def _draw_lines(axes: Axes, chart: Chart, frame: pd.DataFrame, y: str, keys: Container) -> None:
    x, quoted = chart.x if chart.x in frame else "dataset", y + QUOTED
    numeric, quoted_by_line = is_numeric_dtype(frame[x]), chart.lines in keys
    for (name, line), pen in zip(_groups(frame, chart.lines), cycle(_PENS)):
        if y in line:
            _draw_means(axes, line, x, y, name or "distdiff", pen)
        if quoted in line and quoted_by_line:
            _draw_means(axes, line, x, quoted, f"{name} (quoted)", pen)
        if x == "t":
            axes.axvline(line["t_delta"].iloc[0], color=pen[0], linestyle=":")
    if quoted in frame and not quoted_by_line:
        _draw_means(axes, frame, x, quoted, "the paper (quoted)", ("black", "o"))
    axes.set(xlabel=title(x), ylabel=title(y))
    if y == "seconds" and axes.dataLim.y1 > _WIDEST_LINEAR * axes.dataLim.y0 > 0:
        axes.set_yscale("log")
    if chart.log_x and numeric:
        axes.set_xscale("log")
    elif is_integer_dtype(frame[x]):
        axes.locator_params("x", integer=True, nbins=6)
    if x == "t":
        axes.set_xlabel("reverse step t (dotted: $t_\\delta$)")
        axes.invert_xaxis()
    elif not numeric:
        crowded = frame[x].nunique() > _MOST_SLANTED
        axes.margins(x=0.05 if crowded else 0.15)
        axes.tick_params("x", labelrotation=60 if crowded else 25, labelrotation_mode="xtick")


def _draw_fan(axes: Axes, fan: pd.DataFrame) -> None:
    fan = fan[fan["seed"] == fan["seed"].iloc[0]]
    draw_fan(axes, fan["lead"].to_numpy(), fan[["mean", *map(str, INTERVAL_LEVELS)]].to_numpy())
    axes.plot(fan["lead"], fan["truth"], "k", linewidth=0.8, label="truth")
    axes.set_xlabel("steps ahead")


def draw_chart(chart: Chart, frame: pd.DataFrame, heading: str, keys: Container) -> Figure:
    """`keys` are the labels that the quoted values depend on."""
    groups = _groups(frame, chart.panels)
    if chart.measure == "fans":
        cells = [
            (f"{a} {b}", fan, "") for a, part in groups for b, fan in _groups(part, chart.lines)
        ]
    else:
        cells = [(name, part, y) for name, part in groups for y in chart.y]
    per_group = len(cells) // len(groups)
    columns = (
        per_group
        if per_group > 1
        else math.ceil(len(cells) / math.ceil(len(cells) / _MOST_COLUMNS))
    )
    figure = panels(math.ceil(len(cells) / columns), columns, (4.0 if columns > 1 else 6.5, 3.3))
    legend: dict = {}
    for index, (axes, (name, part, y)) in enumerate(zip(figure.axes, cells, strict=False)):
        if y:
            _draw_lines(axes, chart, part, y, keys)
        else:
            _draw_fan(axes, part)
            if index % columns:
                axes.sharey(figure.axes[index - 1])
                axes.autoscale()
        axes.set_title(name, parse_math=False)
        legend |= dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    for axes in figure.axes[len(cells) :]:
        axes.remove()
    figure.legend(handles=legend.values(), frameon=False, ncols=4, loc="outside lower center")
    on = ", on validation data" if chart.measure == "validation" else ""
    figure.suptitle(heading + on, parse_math=False)
    return figure
