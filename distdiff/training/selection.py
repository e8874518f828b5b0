"""Which epoch of a run or a trial is kept, and when patience runs out."""

from collections.abc import Mapping, Sequence

from distdiff.config.schema import TrainingConfig

History = Sequence[Mapping[str, float]]


def latest_stage(history: History) -> list[int]:
    """The indices of its epochs. Scores of earlier stages are of another kind of forecast."""
    return [i for i, epoch in enumerate(history) if epoch.get("stage") == history[-1].get("stage")]


def best_epoch(history: History, objective: str, margin: float = 0.0) -> int:
    """The index of the least objective times MAE, within the latest stage.

    A few spikes can decide MSE, which alone would sometimes keep a half-trained epoch. A later
    epoch has had more time to overfit, so it must win by the margin.
    """
    products = [epoch[f"validation_{objective}"] * epoch["validation_mae"] for epoch in history]
    best, *later = latest_stage(history)
    for index in later:
        if products[index] < (1 - margin) * products[best]:
            best = index
    return best


def stalled_epoch(history: History, training: TrainingConfig) -> int | None:
    """The first epoch, counted from 1, that lies `patience` epochs after the best until then."""
    for count in range(1, len(history) + 1):
        best = best_epoch(history[:count], training.objective, training.margin)
        if count - best > training.patience:
            return count
    return None
