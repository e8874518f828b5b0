"""How much of the order of a search's trials each setting explains.

Optuna's default, PED-ANOVA, has no bound, and lets a conditional setting that few trials had
outrank the decisive one.
"""

import pandas as pd
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial

_BINS = 3


def importances(trials: list[FrozenTrial]) -> dict[str, float]:
    """Each setting's share of the variance of the scores' ranks, less what chance would give it.

    A setting is judged alone, among the trials that had it. Numbers are cut into thirds.
    """
    ranks = pd.Series([trial.value for trial in trials]).rank()
    total = ((ranks - ranks.mean()) ** 2).sum() or 1.0
    shares = {}
    for name, kind in {n: d for trial in trials for n, d in trial.distributions.items()}.items():
        values = pd.Series(
            {
                i: kind.to_internal_repr(trial.params[name])
                for i, trial in enumerate(trials)
                if name in trial.params
            }
        )
        if not isinstance(kind, CategoricalDistribution) and values.nunique() > _BINS:
            values = (values.rank(method="min") - 1) * _BINS // len(values)
        own = ranks[values.index]
        explained = ((own.groupby(values).transform("mean") - own.mean()) ** 2).sum()
        chance = (values.nunique() - 1) * own.var() if len(own) > 1 else 0.0
        shares[name] = max(0.0, float((explained - chance) / total))
    return dict(sorted(shares.items(), key=lambda item: -item[1]))
