"""The pilot of a run: Algorithm 1 on the windows that its plan affords."""

from distdiff.data.dataset import Dataset
from distdiff.diffusion.drift import run_pilot
from distdiff.diffusion.pilot_result import PilotResult
from distdiff.diffusion.sampling import Sampling
from distdiff.runtime.ranks import Ranks
from distdiff.training.plan import Plan


def planned_pilot(
    sampling: Sampling, dataset: Dataset, plan: Plan, score: str, ranks: Ranks
) -> PilotResult:
    windows = dataset.train if score == "train_error" else dataset.validation
    rows = windows.across(plan.pilot_windows, plan.pilot_series)
    return run_pilot(sampling, windows, rows, plan.pilot_samples, ranks, oracle=score != "mean")
