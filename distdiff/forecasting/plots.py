"""History and forecast fan for each series."""

import math
import re
import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from distdiff.data.panel import Panel
from distdiff.display.figures import BLUE, panels
from distdiff.display.tables import one_line

MOST_SERIES = 12
_HISTORY_HORIZONS = 3


def _drawable(times: pd.Index | pd.Series) -> np.ndarray:
    index = pd.Index(times)
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()


def _draw(axes: Axes, history: pd.DataFrame, forecast: pd.DataFrame) -> None:
    ahead, levels = _drawable(forecast["ds"]), [c for c in forecast if re.fullmatch(r"0\.\d+", c)]
    marker = "o" if len(ahead) <= 12 else ""
    style: dict = {
        "linewidth": 1,
        "marker": marker or ("." if history["y"].hasnans else ""),
        "markersize": 2.5,
    }
    axes.plot(_drawable(history["ds"]), history["y"], color="black", label="history", **style)
    for depth in range(len(levels) // 2):
        low, high = levels[depth], levels[-1 - depth]
        shade: dict = {"alpha": min(0.2 + 0.08 * depth, 0.5), "label": f"quantiles {low} to {high}"}
        if len(ahead) == 1:
            axes.vlines(ahead, forecast[low], forecast[high], BLUE, linewidth=6, **shade)
        else:
            axes.fill_between(
                ahead, forecast[low], forecast[high], color=BLUE, linewidth=0, **shade
            )
    axes.plot(ahead, forecast["mean"], color=BLUE, marker=marker, markersize=3, label="forecast")
    if ahead.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=8)
        formatter = ConciseDateFormatter(locator)
        # Matplotlib names the last tick's month under the axis, which misdates the days before it.
        formatter.formats[2] = formatter.zero_formats[2] = "%d %b"
        formatter.offset_formats[2] = "%Y"
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)


def forecast_figure(panel: Panel, forecast: pd.DataFrame) -> Figure:
    ids = forecast["unique_id"].unique()
    shown = ids[:MOST_SERIES]
    horizon = len(forecast) // len(ids)
    indices = panel.labels(np.arange(len(panel))).get_indexer(shown)
    history = panel.select(indices).tail(max(_HISTORY_HORIZONS * horizon, 36)).to_frame()
    columns = 1 if len(shown) < 4 else 2
    figure = panels(math.ceil(len(shown) / columns), columns, (10 - 2 * columns, 2.6))
    for axes, name in zip(figure.axes, shown, strict=False):
        _draw(axes, *(frame[frame["unique_id"] == name] for frame in (history, forecast)))
        axes.set_title(
            textwrap.fill(one_line(str(name)), 60, max_lines=2), parse_math=False, loc="left"
        )
    for axes in figure.axes[len(shown) :]:
        axes.remove()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, ncols=4, loc="outside lower center")
    if len(shown) < len(ids):
        figure.suptitle(f"The first {len(shown)} of {len(ids):,} series")
    return figure
