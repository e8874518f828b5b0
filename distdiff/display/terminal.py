"""What the terminal shows. Results go to standard output, all else to standard error."""

import math
import os
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

from distdiff.display.columns import title

_PLAIN_SECONDS = 30


def _console(*, stderr: bool) -> Console:
    # `accelerate launch` relays standard error through a pipe, which hides the terminal behind it.
    relayed = stderr and "ACCELERATE_MIXED_PRECISION" in os.environ and sys.stdout.isatty()
    return Console(
        stderr=stderr,
        force_terminal=relayed or None,
        markup=False,
        emoji=False,
        highlight=False,
        quiet=os.environ.get("RANK", "0") != "0",
    )


out, err = _console(stderr=False), _console(stderr=True)


def say(message: str, style: str = "") -> None:
    err.print(message, style=style, soft_wrap=True)


def complain(message: str, *, alone: bool = False) -> None:
    """Where ranks fail together, one per machine speaks."""
    if alone or os.environ.get("LOCAL_RANK", "0") == "0":
        print(message, file=sys.stderr)


def show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    say(f"Warning: {message}", "yellow")


def grid(rows: Sequence[Sequence[str]]) -> Table:
    """The first row is the header."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(rows[0]):
        table.add_column(heading, justify="right" if index else "left", overflow="fold")
    for row in rows[1:]:
        table.add_row(*row)
    return table


def _score_row(name: str, metrics: Mapping[str, Any]) -> list[str]:
    scores = [f"{metrics[score]:.4f}" for score in ("mse", "mae", "crps")]
    return [name, *scores, *(f"{metrics[f'coverage_{level}']:.1%}" for level in (50, 90))]


def _extent(metrics: Mapping[str, Any]) -> str:
    return (
        f"{metrics['windows']:,} windows at stride {metrics['stride']}, "
        f"{metrics['samples']} samples, t_delta = {metrics['t_delta']}"
        + (f", stop = {metrics['stop']}" if "stop" in metrics else "")
    )


def show_scores(metrics: Mapping[str, Any]) -> None:
    header, baselines = ["MSE", "MAE", "CRPS", "50% holds", "90% holds"], metrics["baselines"]
    rows = [["Test split", *header], _score_row(f"distdiff ({metrics['sampler']})", metrics)]
    rows += [[name, f"{of['mse']:.4f}", f"{of['mae']:.4f}"] for name, of in baselines.items()]
    out.print(grid(rows))
    out.print(_extent(metrics))
    if (metrics["mean"], metrics["sampler"]) == ("early", "calibrated"):
        out.print("As in the paper, MSE and MAE are of the mean of 30 samples stopped at t_delta.")
    best = min(baselines, key=lambda name: baselines[name]["mse"])
    if baselines[best]["mse"] < metrics["mse"]:
        out.print(f"The {best} baseline beats this model on MSE.")
    if metrics["sampler"] != "calibrated":
        say(f"The {metrics['sampler']} sampler's spread is not calibrated: see its coverage.")
    if paths := metrics.get("paths"):
        rows = [[title(name), f"{score:.4f}"] for name, score in paths.items()]
        out.print("", grid([["Paths", "Score"], *rows]))
    if paper := metrics.get("paper"):
        rows = [
            _score_row("stopped at t_delta", paper["early"]),
            _score_row("full process", paper["full"]),
        ]
        out.print("", grid([["The paper's samplers", *header], *rows]), _extent(paper["full"]))


class Bar:
    """A progress bar with time left; in a log file, a line now and then."""

    def __init__(self, display: progress.Progress) -> None:
        self.display, self.printed_at = display, time.monotonic()
        self.tasks: dict[str, progress.TaskID] = {}

    def show(self, label: str, done: int, of: int, note: str = "") -> None:
        if label not in self.tasks:
            self.tasks[label] = self.display.add_task(label, total=of, completed=done, note="")
        self.display.update(self.tasks[label], completed=done, total=of, note=note)
        if self.display.disable and time.monotonic() - self.printed_at > _PLAIN_SECONDS:
            left = self.display.tasks[self.tasks[label]].time_remaining
            say(f"{label} {done:,}/{of:,}" + (f", about {left:,.0f} s left" if left else ""))
            self.printed_at = time.monotonic()


_OPEN: list[Bar] = []


@contextmanager
def progress_bar() -> Iterator[Bar]:
    """Work within other work shares its display."""
    if _OPEN:
        yield _OPEN[0]
        return
    with progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(bar_width=24),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left {task.fields[note]}", markup=False),
        console=err,
        transient=True,
        refresh_per_second=2,
        speed_estimate_period=math.inf,  # one job of a study can take hours
        disable=not (err.is_terminal or err.is_jupyter) or err.quiet,
    ) as display:
        _OPEN.append(bar := Bar(display))
        try:
            yield bar
        finally:
            _OPEN.remove(bar)
