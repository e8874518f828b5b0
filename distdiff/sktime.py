"""The front door for sktime, which `pip install 'distdiff[sktime]'` adds."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from distdiff.forecast.forecaster import Forecaster

_TABLES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class DistdiffForecaster(BaseForecaster):
    """A `Forecaster` for sktime. One model serves all the variables and instances of `y`.

    Args:
        pretrained: Forecast with the prior and no training.
        horizon: Steps that the model is fitted for; if unset, as far as the `fh` of `fit` reaches.
        settings: Any settings, as in `{"training.max_steps": 200}`.

    Examples:
        >>> from sktime.datasets import load_airline
        >>> from distdiff.sktime import DistdiffForecaster
        >>> forecaster = DistdiffForecaster(pretrained=True).fit(load_airline())
        >>> len(forecaster.predict(fh=[1, 2, 3]))
        3
    """

    _tags = {
        "authors": "distdiff",
        "maintainers": "distdiff",
        "y_inner_mtype": _TABLES,
        "X_inner_mtype": _TABLES,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": True,
        "capability:missing_values": True,
        "capability:non_contiguous_X": False,
        "capability:update": True,
        "capability:pred_int": True,
        "capability:insample": False,
        "capability:pred_int:insample": False,
    }

    def __init__(
        self,
        pretrained: bool = False,
        horizon: int | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.pretrained, self.horizon, self.settings = pretrained, horizon, settings
        super().__init__()
        needs_fh = not pretrained and horizon is None
        self.set_tags(**{"requires-fh-in-fit": needs_fh})

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self.history_, self.exogenous_ = y, X
        horizon = self.horizon or (1 if fh is None else max(1, *fh.to_relative(self.cutoff)))
        known = None if X is None else _covariate_names(X)
        make = Forecaster.pretrained if self.pretrained else Forecaster
        self.forecaster_ = make(int(horizon), settings=self.settings, known=known)
        if not self.pretrained:
            self.forecaster_.fit(_long(y, X))
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        newer = _times(y).max() > _times(self.history_).max()
        self.history_ = y.combine_first(self.history_)
        self.exogenous_ = self._with(X)
        if update_params and newer and not self.pretrained:
            self.forecaster_.update(_long(self.history_, self.exogenous_))
        return self

    def _with(self, X: pd.DataFrame | None) -> pd.DataFrame | None:
        if X is None or self.exogenous_ is None:
            return self.exogenous_
        return X.combine_first(self.exogenous_)[self.exogenous_.columns]

    def _ahead(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, levels: Sequence[float]
    ) -> tuple[pd.Index, np.ndarray]:
        """The index of a forecast, and its [rows, variables, mean and quantiles]."""
        past = self.history_[_times(self.history_) <= self.cutoff[0]]
        table, times = _long(past, self._with(X)), _times(past).unique().sort_values()
        steps, instances = fh.to_relative(self.cutoff).to_numpy(), _instances(past)
        values = np.full((past.shape[1] * len(instances), len(steps), 1 + len(levels)), np.nan)
        # A series is forecast from its own last value, which may lie before the cutoff.
        ends = table.dropna(subset="y").groupby("unique_id")["ds"].max()
        for late, some in ends.groupby(_as_timestamps(times)[::-1].get_indexer(ends)):
            rows = table[table["unique_id"].isin(some.index)]
            forecast = self.forecaster_.predict(rows, levels, horizon=int(late + steps.max()))
            found = forecast.sort_values(["unique_id", "ds"]).iloc[:, 2:].to_numpy(float)
            values[some.index] = found.reshape(len(some), -1, values.shape[2])[:, late + steps - 1]
        index = fh.to_absolute_index(self.cutoff).rename(times.name)
        if past.index.nlevels > 1:
            each = dict.fromkeys(instances, index.to_series())
            index = pd.concat(each, names=past.index.names).index
        return index, values.reshape(past.shape[1], len(index), -1).swapaxes(0, 1)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        index, values = self._ahead(fh, X, [0.5])
        return pd.DataFrame(values[..., 0], index, self.history_.columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: Sequence[float]
    ) -> pd.DataFrame:
        levels, places = np.unique(alpha, return_inverse=True)
        index, values = self._ahead(fh, X, levels.tolist())
        columns = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return pd.DataFrame(values[..., 1 + places].reshape(len(index), -1), index, columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The instances that sktime's `check_estimator` tries."""
        training = {"max_steps": 1, "batch_size": 4, "refit": False}
        quick = {"training": training, "diffusion.sampling_steps": 1}
        return [{"pretrained": True}, {"horizon": 3, "settings": quick}]


def _times(frame: pd.DataFrame) -> pd.Index:
    return frame.index.get_level_values(-1)


def _instances(y: pd.DataFrame) -> pd.Index:
    return y.index.droplevel(-1).unique() if y.index.nlevels > 1 else pd.Index([0])


def _as_timestamps(times: pd.Index) -> pd.Index:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times


def _covariate_names(X: pd.DataFrame) -> list[str]:
    return [f"X {name}" for name in X.columns]


def _long(y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
    """A row per series and time. Series are numbered by variable, and within that by instance."""
    covariates = y[[]] if X is None else X.set_axis(_covariate_names(X), axis=1)
    rows = y.index.union(covariates.index)
    names = _instances(y)
    instances = names.get_indexer(rows.droplevel(-1) if rows.nlevels > 1 else [0] * len(rows))
    shared = covariates.reindex(rows).assign(ds=_as_timestamps(rows.get_level_values(-1)))
    tables = (
        shared.assign(unique_id=number * len(names) + instances, y=values)[instances >= 0]
        for number, (_, values) in enumerate(y.reindex(rows).items())
    )
    return pd.concat(tables, ignore_index=True)
