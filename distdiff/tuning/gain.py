"""What each cell's model is made of, what it costs, and what it gains over the default."""

from distdiff.tuning.ledger import Delivery, Ledger

_LEAST_GAIN = 0.005  # averaging any two networks gains a little


def verdict(gain: tuple[float, float] | None) -> str:
    if gain is None:
        return "too little to tell"
    return "better" if gain[0] - gain[1] > _LEAST_GAIN else "no clear gain"


def _row(delivery: Delivery) -> list[str]:
    gain = f"{delivery.gain[0]:.1%} ± {delivery.gain[1]:.1%}" if delivery.gain else ""
    trials = ", ".join(map(str, delivery.trials))
    return [trials, f"{delivery.cost:.1f}x", gain, verdict(delivery.gain)]


def gain_rows(ledger: Ledger) -> list[list[str]]:
    """A header, and a row for each cell that has a model."""
    cells = ledger.definition.cells
    rows = [[f"{c.title} {c.horizon}", *_row(c.delivery)] for c in cells if c.delivery]
    gain = f"Gain in {ledger.objective.upper()}"
    return [["Model", "Trials", "Forecast's cost", gain, "Verdict"], *rows]
