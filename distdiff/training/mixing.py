"""What validation keeps of a training: how much of a prior's tuning, and which covariates."""

from collections.abc import Mapping

import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.diffusion.objective import scale_free_loss
from distdiff.diffusion.sampling import Sampling
from distdiff.model.denoiser import Denoiser
from distdiff.runtime.ranks import Ranks

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_ROWS = 2048
Weights = Mapping[str, Tensor]


def load_between(network: Denoiser, start: Weights, end: Weights, share: float) -> None:
    network.load_state_dict(
        {name: start[name].lerp(end[name].to(start[name]), share) for name in start}
    )


@torch.no_grad()
def mix_on_validation(
    sampling: Sampling, start: Weights, tuned: Weights, windows: Windows, ranks: Ranks
) -> float:
    """Load the mix with the least quantile loss, and return its share of the tuned weights.

    Weights on the line between a prior and its tuned form are good ones too.
    """
    network = sampling.network.eval()
    batches = list(sampling.chunks(windows, ranks.shard(windows.spread(_ROWS)), 1))
    losses = torch.zeros(len(_SHARES), dtype=torch.float64, device=windows.device)
    for index, share in enumerate(_SHARES):
        load_between(network, start, tuned, share)
        for batch in batches:
            losses[index] += scale_free_loss(network.condition(batch.history), batch).sum()
    share = _SHARES[int(ranks.sum(losses).argmin())]
    load_between(network, start, tuned, share)
    return share


@torch.no_grad()
def drop_useless_covariates(sampling: Sampling, windows: Windows, ranks: Ranks) -> None:
    """Switch off, one by one, each covariate without which validation is no worse."""
    if (encoder := sampling.network.covariates) is None:
        return
    batches = list(sampling.chunks(windows, ranks.shard(windows.spread(_ROWS // 2)), 1))

    def error() -> float:
        total = torch.zeros((), dtype=torch.float64, device=windows.device)
        for batch in batches:
            total += (sampling.one_call(batch, quantiles=False)[0] - batch.target).abs().nansum()
        return float(ranks.sum(total))

    least = error()
    for _, span in windows.panel.encoding.spans():
        encoder.active[span] = 0
        if (without := error()) < least:
            least = without
        else:
            encoder.active[span] = 1
