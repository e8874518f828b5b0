"""A training run on the terminal."""

from distdiff.config.catalogue import DEMO, STREAM, dataset_title
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.display.terminal import say
from distdiff.evaluation.drift import Pilot
from distdiff.training.folder import RunFolder
from distdiff.training.loop import Loop
from distdiff.training.reports import EpochReport
from distdiff.training.trainer import Trainer


def _introduce(trainer: Trainer) -> None:
    data, ranks = trainer.config.data, trainer.ranks
    source = data.path or dataset_title(str(data.dataset))
    start = f" from the prior {trainer.config.model.prior}" if trainer.pretrained else ""
    weights = sum(parameter.numel() for parameter in trainer.method.parameters())
    say(
        f"{source}{' (synthetic)' if data.dataset in (DEMO, STREAM) else ''}: "
        f"{len(trainer.dataset.panel):,} series, {data.context} steps in, {data.horizon} out"
    )
    say(
        f"{trainer.config.preset} preset{start}, {weights:,} weights, {ranks.size} x "
        f"{ranks.device.type}, {trainer.stepper.precision}"
        + (f", resuming at step {trainer.progress.step}" if trainer.progress.step else "")
    )
    if not trainer.endless:
        say(trainer.plan.describe(trainer.config.preset))
    pilot, plan = trainer.config.pilot, trainer.plan
    whole = Pilot(pilot.windows, len(trainer.dataset.panel), pilot.samples)
    if pilot.bounded is None and plan.pilot != whole:
        ending = ", which the run ends with" if plan.final_pilot else ""
        say(
            f"Each epoch's pilot takes {plan.pilot} windows, series and samples, of the whole "
            f"one's {whole}{ending}; --set pilot.bounded=false always runs it whole."
        )


def _report_epoch(trainer: Trainer) -> None:
    progress, objective = trainer.progress, trainer.config.training.objective
    last = progress.history[-1]
    stage = f"  {trainer.method.stage.name}" if "stage" in last else ""
    t_delta = f"  t_delta {progress.t_delta}" if "t_delta" in last else ""
    say(
        f"epoch {progress.epoch:>2}/{trainer.plan.epochs}{stage}  loss {last['train_loss']:.4f}  "
        f"validation {objective.upper()} {last[f'validation_{objective}']:.4f}"
        f"{t_delta}{'  best' * (progress.best_epoch == progress.epoch)}"
    )
    if trainer.stalled == trainer.stage_epoch < trainer.last_epoch:
        say(
            f"No gain: back to epoch {progress.best_epoch}, to anneal the learning rate from there."
        )


class WatchedRun(RunFolder):
    """This run says what is trained, and how each epoch of the first network went."""

    def begin(self, trainer: Trainer) -> None:
        super().begin(trainer)
        _introduce(trainer)

    def reported(self, loop: Loop, report: EpochReport | PilotResult) -> None:
        if loop is self.trainer and isinstance(report, EpochReport):
            _report_epoch(loop)
        super().reported(loop, report)
