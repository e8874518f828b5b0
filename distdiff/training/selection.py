"""Which epoch of a run or a trial is kept, and when patience runs out."""

from collections.abc import Mapping, Sequence


def latest_stage(history: Sequence[Mapping[str, float]]) -> list[int]:
    """The indices of its epochs. Scores of earlier stages are of another kind of forecast."""
    return [i for i, epoch in enumerate(history) if epoch.get("stage") == history[-1].get("stage")]


def best_epoch(history: Sequence[Mapping[str, float]], objective: str) -> int:
    """The index of the least objective times MAE, within the latest stage.

    A few spikes can decide MSE, which alone would sometimes keep a half-trained epoch.
    """
    products = [epoch[f"validation_{objective}"] * epoch["validation_mae"] for epoch in history]
    return min(latest_stage(history), key=products.__getitem__)


def stalled_epoch(
    history: Sequence[Mapping[str, float]], objective: str, patience: int
) -> int | None:
    """The first epoch, counted from 1, that lies `patience` epochs after the best until then."""
    epochs = range(1, len(history) + 1)
    return next((n for n in epochs if n - best_epoch(history[:n], objective) > patience), None)
