"""The commands that judge stored models: `evaluate`, `drift` and `compare`."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from distdiff.cli import options as flag
from distdiff.cli.training import files_of, joined
from distdiff.config import Config, changed
from distdiff.display.columns import title
from distdiff.display.terminal import grid, out, progress_bar, say, show_scores
from distdiff.errors import DistdiffError
from distdiff.settings import Settings, given
from distdiff.storage import check_output, refuse_overwriting, write_output

MovedData = Annotated[
    Path | None, Option("--data", help="Where the training file is now.", metavar="FILE")
]
_SCORING = "evaluation.sampler", "evaluation.samples", "evaluation.stride"


def _settings(assignments: list[str] | None, data: Path | None, *more: str) -> Settings:
    settings = flag.assigned(assignments, (*flag.OF_STORED_MODELS, *more))
    return settings | ({"data.path": str(data), "data.dataset": None} if data else {})


def _print_json(record: Mapping[str, Any]) -> None:
    """JSON has no NaN, so a figure that does not exist is null."""
    plain = json.loads(json.dumps(record), parse_constant=lambda _: None)
    out.print(json.dumps(plain, indent=2), soft_wrap=True)


@flag.with_flags(*_SCORING)
def evaluate(
    flags: Settings,
    run: flag.Run,
    data: MovedData = None,
    joint: Annotated[
        bool, Option("--joint", help="Also score paths: CRPS-sum, the energy score and more.")
    ] = False,
    save: Annotated[
        Path | None, Option(help="Write the samples, truth and origins.", metavar="FILE.npz")
    ] = None,
    trajectory: Annotated[
        bool, Option("--trajectory", help="With --save: every step's estimate too.")
    ] = False,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
    as_json: flag.Json = False,
) -> None:
    """Score a trained model on its test split, beside the simple baselines."""
    settings = flags | _settings(assignments, data)
    if trajectory and not save:
        raise DistdiffError("--trajectory needs --save FILE.npz, which it is written to.")
    if save:
        check_output(save)
    with joined(changed(Config(), settings)) as ranks, progress_bar() as bar:
        from distdiff.evaluation.held_out import open_for_scoring, score_stored
        from distdiff.model.stored import load_model

        model, dataset = open_for_scoring(
            stored := load_model(run, ranks.device, ranks), settings, ranks
        )
        inputs = [data, *files_of(run, stored), *(plugins or ())]
        ranks.from_main(lambda: refuse_overwriting([save], inputs))
        metrics = score_stored(model, dataset, ranks, bar.show, joint, save, trajectory)
    _print_json(metrics) if as_json else show_scores(metrics)
    if save:
        say(f"Wrote the samples to {save}.")


def drift(
    run: flag.Run,
    samples: Annotated[
        int | None, Option(min=1, help="Trajectories per window; up to 100.", metavar="S")
    ] = None,
    windows: Annotated[int | None, Option(min=1, help="Windows; 128.", metavar="N")] = None,
    data: Annotated[
        Path | None, Option(help="The training file, or any other.", metavar="FILE")
    ] = None,
    horizon: Annotated[int | None, Option(help="Steps to forecast, for a prior.")] = None,
    path: Annotated[
        Path | None, Option("--out", help="The figure; else RUN/drift.png.", metavar="FILE")
    ] = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
    as_json: flag.Json = False,
) -> None:
    """Rerun the pilot, and say how much of the gain from stopping early is drift."""
    sizes = {"pilot.samples": samples, "pilot.windows": windows, "data.horizon": horizon}
    settings = given(sizes) | _settings(assignments, data, "pilot.")
    path = path or (run.parent if run.is_file() else run) / "drift.png"
    tables = path.with_suffix(".csv"), path.with_name(f"{path.stem}_scores.csv")
    with joined(changed(Config(), settings)) as ranks, progress_bar() as bar:
        import pandas as pd

        from distdiff.display.figures import image_format, save_figure
        from distdiff.evaluation.drift import in_words, rerun_pilot
        from distdiff.model.stored import load_model
        from distdiff.training.plots import pilot_figure

        def write() -> None:
            scores = pd.DataFrame(pilot.curves.T).rename(columns=lambda i: f"window_{i + 1}")
            scores.insert(0, "t", pilot.grid)
            for table, frame in zip(tables, (pd.DataFrame(pilot.by_step()), scores), strict=True):
                write_output(table, frame.to_csv(index=False).encode())
            save_figure(pilot_figure(pilot), path)

        def check() -> None:
            image_format(path)
            refuse_overwriting([path, *tables], [data, *files_of(run, model)])
            for table in filter(Path.is_file, tables):  # the user has not chosen these names
                with table.open("rb") as file:
                    if not file.read(12).startswith((b"t,mse,", b"t,window_1")):
                        raise DistdiffError(
                            f"The curves would replace {table}, which holds something else. "
                            "Choose another --out."
                        )

        model = load_model(run, ranks.device, ranks)
        ranks.from_main(check)
        pilot = rerun_pilot(model, settings, ranks, bar.show)
        ranks.from_main(write)
    say(f"Wrote {path}, with its curves in {tables[0].name} and {tables[1].name}.")
    found = pilot.findings()
    _print_json(found) if as_json else out.print("\n".join(in_words(found)), soft_wrap=True)


def _pair_row(pair: Mapping[str, Any], numbers: Mapping[str, int]) -> list[str]:
    first = numbers[pair["first"]]
    second = numbers[pair["second"]]
    low = pair["low"]
    high = pair["high"]
    interval = "none" if math.isnan(low) else f"{low:+.4f} to {high:+.4f}"
    better = f"run {first}" if high < 0 else f"run {second}" if low > 0 else "not clear"
    metric, difference = title(pair["metric"]), f"{pair['difference']:+.4f}"
    return [f"{first} less {second}", metric, difference, interval, better]


@flag.with_flags(*_SCORING)
def compare(
    flags: Settings,
    runs: Annotated[list[Path], Argument(help="Runs on the same data.", metavar="RUN RUN...")],
    data: MovedData = None,
    assignments: flag.Assignments = None,
    plugins: flag.Plugins = None,
    as_json: flag.Json = False,
) -> None:
    """Score runs on the same test windows, and give each difference with its 95% interval."""
    settings = flags | _settings(assignments, data)
    with joined(changed(Config(), settings)) as ranks, progress_bar() as bar:
        from distdiff.evaluation.comparison import COMPARED, compare_runs

        found = compare_runs(runs, settings, ranks, bar.show)
    if as_json:
        _print_json(found)
        return
    numbers = {one["run"]: number for number, one in enumerate(found["runs"], 1)}
    scores = [
        [
            f"{numbers[one['run']]}: {one['run']}",
            one["sampler"],
            *(f"{one[k]:.4f}" for k in COMPARED),
        ]
        for one in found["runs"]
    ]
    pairs = [_pair_row(pair, numbers) for pair in found["pairs"]]
    out.print(grid([["Run", "Sampler", *map(title, COMPARED)], *scores]), "")
    out.print(grid([["Runs", "Score", "Difference", "95% interval", "Better"], *pairs]))
    out.print(
        f"{found['windows']:,} windows at stride {found['stride']}. The intervals cover the luck "
        "of the test period, but not that of the seeds."
    )
