"""The time of pilot and validation, as a share of the training steps' time."""

from benchmarks.measuring import Tables, trainer_for
from distdiff.sources.demo import synthetic_panel


def run() -> Tables:
    table = [["Preset", "Series", "Training, s", "Pilot and validation, s", "Share"]]
    short = {"training.batch_size": 448, "training.longest_epoch": 400}  # not whole passes
    for preset, own in (("default", {}), ("paper", short)):
        settings = {"preset": preset, **own}
        for series in (1, 862):
            trainer = trainer_for(
                settings | {"data.dataset": "demo"}, synthetic_panel(8000, series)
            )
            report = trainer.run_epoch()
            steps, checks = report.training_seconds, report.monitoring_seconds
            figures = f"{steps:.1f}", f"{checks:.1f}", f"{checks / steps:.0%}"
            table.append([preset, str(series), *figures])
    return {"monitoring": table}
