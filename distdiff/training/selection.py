"""Which epoch of a run or a trial is kept."""

from collections.abc import Mapping, Sequence


def best_epoch(history: Sequence[Mapping[str, float]], objective: str) -> int:
    """The index of the least objective times MAE.

    A few spikes can decide MSE, which alone would sometimes keep a half-trained epoch.
    """
    products = [epoch[f"validation_{objective}"] * epoch["validation_mae"] for epoch in history]
    return products.index(min(products))
