"""What is measured along the way, for an epoch's report."""

import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.evaluation.metrics import INTERVAL_LEVELS
from distdiff.forecasting.marginals import from_samples
from distdiff.methods.inference import Inference
from distdiff.runtime.journal import Tensors
from distdiff.runtime.ranks import Ranks
from distdiff.training.reports import Fans, Tally

_BINS, _FAN_SAMPLES = 20, 40


class LossTally:
    """For each named loss, [bins of timesteps, 2] rows and summed losses, kept on the device."""

    def __init__(self, steps: int, device: torch.device) -> None:
        self.steps, self.bins, self.device = steps, min(_BINS, steps), device
        self.sums: Tensors = {}

    def add(self, t: Tensor, losses: Tensors) -> None:
        bins = (t - 1) * self.bins // self.steps
        # Taking each out and putting it back keeps the method's order, which a checkpoint forgets.
        for name, loss in losses.items():
            sums = self.sums.pop(name, None)
            sums = t.new_zeros(self.bins, 2, dtype=torch.float64) if sums is None else sums
            terms = torch.stack([torch.ones_like(loss), loss], 1).double()
            self.sums[name] = sums.index_add_(0, bins, terms)

    def total(self) -> Tensor:
        return torch.stack(list(self.sums.values())).sum()

    def restore(self, sums: Tensors, is_main: bool) -> None:
        """The main rank takes over the sums of all."""
        self.sums = {name: own.to(self.device) * is_main for name, own in sums.items()}

    def of_all_ranks(self, ranks: Ranks) -> Tally:
        sums = {name: ranks.sum(own).cpu().numpy().copy() for name, own in self.sums.items()}
        rows = next(iter(sums.values()))[:, 0]
        return Tally(self.steps, rows, {name: own[:, 1] for name, own in sums.items()})


def sample_fans(inference: Inference, windows: Windows, t_delta: int) -> Fans:
    batch, grid = windows.gather(windows.across(1, 1)[0]), inference.grid
    steps = [t for t in grid.steps if t <= max(grid.start, t_delta)]
    estimates = {t: paths[:1] for t, paths in inference.trajectory(batch, _FAN_SAMPLES, steps)}
    bands = {}
    for name, t in (("Full process", steps[-1]), (f"Stopped at t = {t_delta}", t_delta)):
        mean, _, quantiles, _ = from_samples(estimates[t], INTERVAL_LEVELS)
        bands[name] = torch.cat([mean[0, :, None], quantiles[0]], dim=1).cpu().numpy()
    return Fans(batch.context[0].cpu().numpy(), batch.target[0].cpu().numpy(), bands)
