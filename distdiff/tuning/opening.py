"""The trials that run in full before any is sampled."""

from distdiff.config import build_config
from distdiff.config.loading import settings_of
from distdiff.model.resolve import is_possible
from distdiff.settings import Settings, given
from distdiff.tuning.ledger import Cell, Ledger, Origin


def paper_settings(ledger: Ledger, cell: Cell) -> Settings:
    """The paper's value of every searched setting."""
    chosen = {
        "preset": "paper",
        "data.dataset": cell.base.data.dataset,
        "data.horizon": cell.horizon,
    }
    values = settings_of(cell.base) | cell.left_open | given(settings_of(build_config(chosen)))
    return ledger.space.fill(cell.base, lambda d: values.get(d.key, d.extremes()[0][d.key]))


def opening(ledger: Ledger, cell: Cell) -> list[tuple[Origin, Settings]]:
    """What `fit` trains beside the default, the portfolio and the sweeps, less all that the data
    or the user's own settings rule out. A space without a portfolio tries the paper's setting."""
    space, base = ledger.space, cell.base
    members = [*(base.model.members or ()), *space.portfolio] if space.portfolio else []
    trials: list[tuple[Origin, Settings]] = [("portfolio", dict(one)) for one in members]
    trials += [("swept", one) for one in space.sweep(settings_of(base))]
    trials = [
        (origin, one)
        for origin, one in trials
        if cell.has_room_for(one) and is_possible(build_config(base.asked, one))
    ]
    return trials if space.portfolio else [*trials, ("paper", paper_settings(ledger, cell))]
