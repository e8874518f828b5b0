"""Pictures of drift."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from distdiff.diffusion.pilot_result import PilotResult
from distdiff.display.figures import BLUE, GREEN, GREY, ORANGE, panels
from distdiff.training.reports import EpochReport, Fans, Tally

_FAINT_CURVES, _PANEL = 24, (5.0, 4.0)


def _reverse_axis(axes: Axes, t_delta: int) -> None:
    axes.axvline(t_delta, color="black", linestyle=":", label=f"$t_\\delta$ = {t_delta}")
    axes.set_xlabel("reverse step t (noise → clean)")
    axes.invert_xaxis()
    axes.legend(
        frameon=False, fontsize=8.5, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18)
    )


def _heading(axes: Axes, title: str, note: str) -> None:
    axes.set_title(title, pad=18)
    axes.text(0.5, 1.02, note, transform=axes.transAxes, ha="center", fontsize=8.5, color=GREY)


def _line(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.polyval(np.polyfit(t, values, 1), t) if len(t) > 1 else values


def draw_curve(axes: Axes, pilot: PilotResult) -> None:
    """Windows drift up or down, so their mean says little: fit a typical one among the others."""
    grid, index = np.array(pilot.grid), pilot.grid.index(pilot.t_delta)
    curves = pilot.curves - pilot.curves[:, :1]
    agreeing = curves[pilot.breakpoints == pilot.t_delta]
    typical = agreeing[np.argsort(np.ptp(agreeing, axis=1))[3 * len(agreeing) // 4]]
    stable, drifting = slice(index + 1), slice(index + 1, None)
    fitted = np.concatenate([_line(grid[part], typical[part]) for part in (stable, drifting)])
    faint = axes.plot(grid, curves[:_FAINT_CURVES].T, color=GREY, alpha=0.25, linewidth=0.7)
    faint[0].set_label("pilot windows")
    axes.plot(grid, typical, "o", color="black", markersize=4, label="example window")
    axes.plot(grid[: index + 1], fitted[: index + 1], color=BLUE, linewidth=2.2, label="stable fit")
    axes.plot(
        grid[index + 1 :], fitted[index + 1 :], color=ORANGE, linewidth=2.2, label="drift fit"
    )
    axes.set_ylabel(f"change since t = {grid[0]}")
    _heading(axes, "The pilot's score", "One window whose break is at $t_\\delta$")
    _reverse_axis(axes, pilot.t_delta)


def draw_error(axes: Axes, pilot: PilotResult) -> None:
    curves, grid, samples = pilot.by_step(), pilot.grid, pilot.samples
    axes.plot(
        grid, pilot.errors, "o-", color=ORANGE, markersize=3, label=f"mean of {samples} samples"
    )
    axes.plot(
        grid, pilot.corrected, "o-", color=BLUE, markersize=3, label="infinitely many samples"
    )
    band = (curves["corrected_low"], curves["corrected_high"])
    label = f"its change from t = {pilot.stop}, 95%"
    axes.fill_between(grid, *band, color=BLUE, alpha=0.2, linewidth=0, label=label)
    label = f"control that cannot drift, $t_\\delta$ = {pilot.control_t_delta}"
    axes.plot(grid, pilot.control_errors, "--", color=GREY, label=label)
    axes.set_ylabel("MSE on the pilot windows")
    sizes = f"N = {len(pilot.curves)} windows of {pilot.series} series, S = {samples}"
    _heading(axes, "Error if sampling stopped at t", f"{sizes}: {pilot.findings()['verdict']}")
    _reverse_axis(axes, pilot.t_delta)


def pilot_figure(pilot: PilotResult) -> Figure:
    figure = panels(1, 2, _PANEL)
    draw_curve(figure.axes[0], pilot)
    draw_error(figure.axes[1], pilot)
    return figure


def pilot_figures(pilot: PilotResult) -> dict[str, Figure]:
    """Draw the pilot's two figures, each sized for a TensorBoard card."""
    figures = {name: panels(1, 1, _PANEL) for name in ("curve", "error_by_step")}
    draw_curve(figures["curve"].axes[0], pilot)
    draw_error(figures["error_by_step"].axes[0], pilot)
    return figures


def timestep_figure(tally: Tally) -> Figure:
    steps, rows, loss = tally.steps, tally.rows, next(iter(tally.losses.values()))
    width = steps / len(rows)
    centres = (np.arange(len(rows)) + 0.5) * width
    figure = panels(2, 1, (5.0, 1.9))
    top, bottom = figure.axes
    top.plot(centres[rows > 0], loss[rows > 0] / rows[rows > 0], "o-", color=BLUE, markersize=3)
    top.set(title="Loss per timestep", xlim=(0, steps))
    bottom.bar(centres, rows / rows.sum(), width * 0.9, color=GREEN)
    bottom.set(title="Share of training rows", xlabel="timestep t", xlim=(0, steps))
    return figure


def draw_fan(axes: Axes, leads: np.ndarray, band: np.ndarray) -> None:
    """`band` is [leads, 5]: the mean, then `INTERVAL_LEVELS`."""
    mean, q05, q25, q75, q95 = band.T
    axes.fill_between(leads, q05, q95, color=BLUE, alpha=0.2, linewidth=0, label="90%")
    axes.fill_between(leads, q25, q75, color=BLUE, alpha=0.4, linewidth=0, label="50%")
    axes.plot(leads, mean, color=BLUE, label="mean")


def fan_figure(fans: Fans) -> Figure:
    figure = panels(len(fans.bands), 1, (5.0, 1.9))
    leads, past = np.arange(len(fans.target)), fans.context[-len(fans.target) :]
    for axes, (title, band) in zip(figure.axes, fans.bands.items(), strict=True):
        draw_fan(axes, leads, band)
        truth = np.concatenate([past, fans.target])
        axes.plot(np.arange(-len(past), len(leads)), truth, "k", linewidth=0.8, label="truth")
        axes.set_title(title)
    figure.axes[-1].sharey(figure.axes[0])
    figure.axes[0].autoscale()
    figure.axes[-1].set_xlabel("steps ahead")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, fontsize=8, ncols=4, loc="outside lower center")
    return figure


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def images_of(report: EpochReport | PilotResult) -> dict[str, np.ndarray]:
    """The pilot's figures by their tags, and for a whole epoch its fans and timesteps too."""
    if isinstance(report, PilotResult):
        figures = pilot_figures(report)
    elif report.pilot and report.fans:
        figures = pilot_figures(report.pilot)
        figures |= {"fans": fan_figure(report.fans), "timesteps": timestep_figure(report.tally)}
    else:
        return {}
    return {f"drift/{name}": _pixels(figure) for name, figure in figures.items()}
