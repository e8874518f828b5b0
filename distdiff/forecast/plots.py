"""For each series: its forecast fan, its readings and their anomalies, or its forecast's parts."""

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from distdiff.data.panel import Panel
from distdiff.display.figures import BLUE, GREY, ORANGE, panels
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


def _date_axis(axes: Axes) -> None:
    locator = AutoDateLocator(minticks=3, maxticks=8)
    formatter = ConciseDateFormatter(locator)
    # Matplotlib names the last tick's month under the axis, which misdates the days before it.
    formatter.formats[2] = formatter.zero_formats[2] = "%d %b"
    formatter.offset_formats[2] = "%Y"
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)


def _by_series(tables: Sequence[pd.DataFrame], ids: Any, draw: Callable, which: str) -> Figure:
    """A panel for each of the first of these series. `which` says how they were chosen."""
    shown = ids[:MOST_SERIES]
    columns = 1 if len(shown) < 4 else 2
    figure = panels(math.ceil(len(shown) / columns), columns, (10 - 2 * columns, 2.6))
    for axes, name in zip(figure.axes, shown, strict=False):
        draw(axes, *(table[table["unique_id"] == name] for table in tables))
        if tables[0]["ds"].dtype.kind == "M":
            _date_axis(axes)
        title = textwrap.fill(one_line(str(name)), 60, max_lines=2)
        axes.set_title(title, parse_math=False, loc="left")
    for axes in figure.axes[len(shown) :]:
        axes.remove()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, ncols=4, loc="outside lower center")
    if len(shown) < len(ids):
        figure.suptitle(which.format(f"{len(shown)} of {len(ids):,} series"))
    return figure


def forecast_figure(panel: Panel, forecast: pd.DataFrame) -> Figure:
    ids = forecast["unique_id"].unique()
    horizon = len(forecast) // len(ids)
    indices = panel.labels(np.arange(len(panel))).get_indexer(ids[:MOST_SERIES])
    history = panel.select(indices).tail(max(_HISTORY_HORIZONS * horizon, 36)).to_frame()
    return _by_series((history, forecast), ids, _draw, "The first {}")


def _draw_readings(axes: Axes, readings: pd.DataFrame) -> None:
    times, flagged = _drawable(readings["ds"]), readings["anomaly"].to_numpy()
    axes.plot(times, readings["y"], color="black", linewidth=0.7, label="reading")
    axes.plot(times, readings["expected"], color=BLUE, linewidth=1, label="expected")
    axes.plot(
        times[flagged], readings["y"][flagged], "o", color=ORANGE, markersize=4, label="anomaly"
    )


def anomaly_figure(readings: pd.DataFrame) -> Figure:
    flags = readings.groupby("unique_id", sort=False)["anomaly"].sum()
    ids = flags.sort_values(ascending=False, kind="stable").index
    return _by_series((readings,), ids, _draw_readings, "The {} with the most anomalies")


def _draw_parts(axes: Axes, table: pd.DataFrame) -> None:
    """Parts that raise the forecast are stacked above the base, and the others below it."""
    times, base = _drawable(table["ds"]), table["base"].to_numpy()
    parts, above, below = table.iloc[:, 3:], base, base
    width = 0.7 * np.diff(times).min() if len(times) > 1 else 0.7
    for number, (name, part) in enumerate(parts.items()):
        label = " " + one_line(str(name)).replace("$", r"\$")  # a legend hides a leading "_"
        bottom = np.where(part > 0, above, below)
        axes.bar(times, part, width, bottom=bottom, color=f"C{number + 1}", label=label)
        above, below = above + part.clip(lower=0), below + part.clip(upper=0)
    axes.plot(times, base, "--", color=GREY, linewidth=1, label="base")
    axes.plot(times, base + parts.sum(axis=1), ".-", color=BLUE, label="forecast")
    axes.use_sticky_edges = False


def explanation_figure(panel: Panel, table: pd.DataFrame) -> Figure:
    keys = 0 if panel.keys is None else len(panel.keys.columns.drop("unique_id", "ignore"))
    parts = table.iloc[:, : table.shape[1] - keys]
    return _by_series((parts,), table["unique_id"].unique(), _draw_parts, "The first {}")
