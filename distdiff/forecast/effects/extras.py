"""What the prior is told of each series beside its values and covariates, in `History.extras`."""

import numpy as np

from distdiff.config.schema import DataConfig
from distdiff.data.device import StepTable
from distdiff.data.encoding import CovariateTable, Encoding
from distdiff.data.outliers import without_faults
from distdiff.data.panel import Panel
from distdiff.data.seasons import strongest_period
from distdiff.forecast.effects.cycles import own_cycles
from distdiff.forecast.effects.related import relations


def extras_of(
    panel: Panel,
    ends: np.ndarray,
    encoding: Encoding,
    covariates: CovariateTable | None,
    data: DataConfig,
) -> tuple[dict[str, np.ndarray], dict[str, StepTable]]:
    """Estimate them from the steps before each series' end position.

    The first tables have a row for each series: `periods` is an undated series' own season or 0,
    and `slopes` the effects that related series agree on. The others have a row for each step:
    `cycles` beside the seasons, and a related series' covariate and values, which are `borrowed`.
    """
    by_series, by_step = {}, {}
    seasons = panel.calendar.seasons if data.seasons is None else data.seasons
    sound = without_faults(panel) if data.guard and data.own_cycles else panel
    each = [seasons] * len(panel)
    if data.own_cycles and data.seasons is None and panel.calendar.unit == "count":
        each = [strongest_period(sound, ends, [index]) for index in range(len(panel))]
        by_series["periods"] = np.array([max(own, default=0) for own in each], np.float32)
    if data.own_cycles and (cycles := own_cycles(sound, ends, each, data.horizon)):
        by_step["cycles"] = cycles
    if encoding.related:
        slopes, borrowed = relations(sound, ends, encoding, covariates, seasons, data.horizon)
        by_series |= {} if slopes is None else {"slopes": slopes}
        by_step |= {"borrowed": borrowed} if borrowed else {}
    return by_series, by_step
