"""What a run would do and need, from the code that plans it, without any training."""

from dataclasses import dataclass

import torch

from distdiff.calibration.record import Calibration
from distdiff.config import Config
from distdiff.data.panel import Panel
from distdiff.evaluation.scoring import scoring_stride
from distdiff.forecasting.ensemble import Ensemble, Network
from distdiff.forecasting.samplers import Predictor
from distdiff.methods.inference import Inference
from distdiff.training.footprint import Footprint
from distdiff.training.plan import Plan
from distdiff.training.preparation import method_for, training_dataset, with_network
from distdiff.training.step import passes_per_step


@dataclass(frozen=True)
class DryRun:
    config: Config
    plan: Plan
    passes_per_step: int
    validation_rows: int
    scored_windows: int
    test_windows: int
    footprint: Footprint


def dry_run(config: Config, panel: Panel, device: torch.device, ranks: int) -> DryRun:
    """The device need not be present."""
    dataset = training_dataset(with_network(config, panel), panel, ranks, torch.device("cpu"))
    config, method = dataset.config, method_for(dataset)
    plan = Plan.of(inference := Inference(method, config), dataset.train, device)
    # What stopping early costs depends on t_δ. The pilot usually finds it a third of the way up.
    network = Network(method, inference.grid.steps[2 * len(inference.grid.steps) // 3], 0)
    predictor = Predictor(Ensemble((network,)), Calibration.none(), config).as_scored
    stride = scoring_stride(dataset.test, [predictor], dataset.season, device)
    return DryRun(
        config,
        plan,
        passes_per_step(method, config, -(-plan.batch_rows // ranks), device),
        len(dataset.validation.evenly_spaced(plan.validation_rows)) * dataset.validation.width,
        dataset.test.strided(stride).windows,
        dataset.test.windows,
        Footprint.of(inference, dataset, plan, device, ranks),
    )
