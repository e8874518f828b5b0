"""Where covariates enter, in the same way for every network.

Their *effect* at each step is taken off the context and added to the forecast, so the network
forecasts what they leave unexplained. A second path reads a recent window of the series and its
covariates as a whole, for what takes more than one step to see: lags, and changes from last week.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from distdiff.config import Config
from distdiff.data.batch import History
from distdiff.networks.constants import constant
from distdiff.networks.layers import asinh, mlp, start_at_zero
from distdiff.networks.revin import fill_forward

_HIDDEN, _WIDE, _CHANNELS, _HARMONICS = 32, 256, 4, 3
SEASON_WAVES = 2 * 2 * _HARMONICS
_LEAST_WINDOW, MOST_WINDOW = 14, 336
_LIMIT = 2.5  # as encoded, about three deviations; past it the weights have seen nothing
_SHIFT_GAIN = 1 / 4  # it has many inputs, which would move it too fast at the others' rate


class Effects(NamedTuple):
    past: Tensor  # [rows, context]
    future: Tensor  # [rows, horizon]
    embedding: Tensor  # [rows, width]


@constant
def _waves(quarters: int, device: torch.device) -> Tensor:
    harmonics = torch.arange(1, _HARMONICS + 1, device=device)
    angles = 2 * math.pi / quarters * torch.arange(quarters, device=device)[:, None] * harmonics
    return torch.cat([angles.sin(), angles.cos()], 1)


def season_waves(history: History) -> Tensor:
    """[rows, steps, SEASON_WAVES] waves of the first two seasons, at each step's place in them."""
    ticks = history.clock[:, None] + history.steps
    quarters = [round(4 * period) for period in history.seasons]  # whole, so large ticks stay exact
    waves = [F.embedding(4 * ticks % count, _waves(count, ticks.device)) for count in quarters]
    found = torch.cat([ticks.new_zeros(*ticks.shape, 0, dtype=torch.float32), *waves], 2)
    return F.pad(found, (0, SEASON_WAVES - found.shape[2]))


class CovariateEncoder(nn.Module):
    """The network that reads the covariates starts at zero, where it changes nothing."""

    active: Tensor

    def __init__(
        self,
        widths: tuple[int, int],
        config: Config,
        season: int,
        series: int,
        embedding: int,
        recent_zero: bool,
    ) -> None:
        """The effects average to zero over the context, or over its recent window."""
        super().__init__()
        context, horizon = config.context, config.data.horizon
        self.ahead, total, self.season = widths[0], sum(widths), season
        self.window = min(context, max(7 * season, _LEAST_WINDOW), MOST_WINDOW)
        self.span = self.window if recent_zero else context
        self.floats_per_step = 3 * total + 4 * _HIDDEN  # of working memory
        channels = min(total, _CHANNELS)
        self.register_buffer("active", torch.ones(total))  # 0 for what validation found useless
        self.step = nn.Linear(self.ahead + SEASON_WAVES, _HIDDEN)
        self.series = nn.Embedding(series + 1, _HIDDEN)
        self.effect = nn.Sequential(
            nn.GELU(), nn.Linear(_HIDDEN, _HIDDEN), nn.GELU(), nn.Linear(_HIDDEN, 1)
        )
        self.channels = nn.Linear(total, channels, bias=False)
        inputs = (
            self.window + channels * (self.window + horizon) + total + SEASON_WAVES + _HIDDEN + 1
        )
        self.read = nn.Sequential(
            mlp(inputs, _WIDE, _WIDE, config.model.covariate_dropout), nn.GELU()
        )
        self.direct = nn.Linear(_WIDE, horizon + embedding)
        self.linear = nn.Linear(inputs, horizon)
        nn.init.orthogonal_(self.channels.weight)
        start_at_zero(self.series, self.effect[-1], self.direct, self.linear)

    def forward(self, history: History) -> Effects:
        assert history.covariates is not None
        context, horizon = history.context.shape[1], history.horizon
        values = history.covariates.nan_to_num().clamp(-_LIMIT, _LIMIT) * self.active
        clock = season_waves(history)
        own = self.series(history.identity)
        steps = self.step(torch.cat([values[..., : self.ahead], clock], 2))
        effect = self.effect(steps + own[:, None])[..., 0]
        effect = effect - effect[:, :context][:, -self.span :].mean(1, keepdim=True)

        # The window is measured from its last season, so that it shows changes and not levels.
        latest = slice(max(self.window - max(self.season, 2), 0), self.window)
        target = fill_forward(history.context[:, -self.window :])
        level = target[:, latest].mean(1, keepdim=True)
        recent = values[:, context - self.window :]
        levels = recent[:, latest].mean(1)
        changes = self.channels(recent - levels[:, None]).flatten(1)
        x = torch.cat(
            [asinh(target - level), changes, levels, level.asinh(), clock[:, context], own], 1
        )
        shift, embedding = self.direct(self.read(x)).tensor_split([horizon], dim=1)
        future = effect[:, context:] + _SHIFT_GAIN * (shift + self.linear(x))
        return Effects(effect[:, :context], future, embedding)
