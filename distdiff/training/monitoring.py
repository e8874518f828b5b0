"""What is measured along the way, for an epoch's report."""

import torch
from torch import Tensor

from distdiff.data.windows import Windows
from distdiff.evaluation.metrics import INTERVAL_LEVELS
from distdiff.forecasting.marginals import from_samples
from distdiff.models.inference import Inference
from distdiff.training.reports import Fans

BINS = 20


_FAN_SAMPLES = 40


class LossTally:
    """Counts and losses by bin of timesteps, summed on the device."""

    def __init__(self, steps: int, device: torch.device) -> None:
        self.steps, self.bins = steps, min(BINS, steps)
        self.sums = torch.zeros(self.bins, 3, dtype=torch.float64, device=device)

    def add(self, t: Tensor, losses: Tensor) -> None:
        rows = torch.cat([torch.ones_like(losses[:, :1]), losses], dim=1)
        self.sums.index_add_(0, (t - 1) * self.bins // self.steps, rows.double())


def sample_fans(inference: Inference, windows: Windows, t_delta: int) -> Fans:
    batch = windows.gather(windows.across(1, 1)[0])
    steps = [t for t in inference.schedule.grid if t <= max(inference.schedule.start, t_delta)]
    estimates = dict(inference.trajectory(batch, _FAN_SAMPLES, steps))
    bands = {}
    for name, t in (("Full process", steps[-1]), (f"Stopped at t = {t_delta}", t_delta)):
        mean, _, quantiles, _ = from_samples(estimates[t], INTERVAL_LEVELS)
        bands[name] = torch.cat([mean[0, :, None], quantiles[0]], dim=1).cpu().numpy()
    return Fans(batch.context[0].cpu().numpy(), batch.target[0].cpu().numpy(), bands)
