"""A training run on the terminal."""

from distdiff.config.catalogue import DEMO, STREAM, dataset_title
from distdiff.display.terminal import Bar, say
from distdiff.training.run import Watcher
from distdiff.training.trainer import Trainer


class TerminalWatcher(Watcher):
    def __init__(self, bar: Bar) -> None:
        self.bar = bar
        self.epoch: int | None = None

    def _introduce(self, trainer: Trainer) -> None:
        data, ranks = trainer.config.data, trainer.ranks
        source = data.path or dataset_title(str(data.dataset))
        start = f" from the prior {trainer.config.model.prior}" if trainer.untouched else ""
        weights = sum(parameter.numel() for parameter in trainer.network.parameters())
        say(
            f"{source}{' (synthetic)' if data.dataset in (DEMO, STREAM) else ''}: "
            f"{len(trainer.dataset.panel):,} series, {data.context} steps in, {data.horizon} out"
        )
        say(
            f"{trainer.config.preset} preset{start}, {weights:,} weights, {ranks.size} x "
            f"{ranks.device.type}, {str(trainer.stepper.dtype).removeprefix('torch.')}"
            + (f", resuming at step {trainer.progress.step}" if trainer.progress.step else "")
        )
        if not trainer.endless:
            say(trainer.plan.describe(trainer.config.preset))

    def training(self, trainer: Trainer) -> None:
        progress, objective = trainer.progress, trainer.config.training.objective
        if self.epoch is None:
            self._introduce(trainer)
        elif self.epoch != progress.epoch:
            last = progress.history[-1]
            say(
                f"epoch {progress.epoch:>2}/{trainer.plan.epochs}  loss {last['train_loss']:.4f}  "
                f"validation {objective.upper()} {last[f'validation_{objective}']:.4f}  "
                f"t_delta {progress.t_delta}{'  best' * (progress.best_epoch == progress.epoch)}"
            )
        self.epoch = progress.epoch
        self.bar.show("Training", progress.step, trainer.plan.total_steps)

    def scoring(self, done: int, of: int) -> None:
        self.bar.show("Scoring", done, of)

    def refitting(self, done: int, of: int) -> None:
        self.bar.show("Learning the newest rows", done, of)
