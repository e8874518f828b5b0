"""What a run would do and need, from the code that plans it, without any training."""

from dataclasses import dataclass

import torch

from distdiff.calibration.record import Calibration
from distdiff.config import Config, resolved
from distdiff.data.panel import Panel
from distdiff.evaluation.scoring import scoring_stride
from distdiff.forecasting.ensemble import Ensemble, Network
from distdiff.forecasting.samplers import Predictor
from distdiff.methods.cost import cost_of
from distdiff.methods.inference import Inference
from distdiff.training.footprint import Footprint
from distdiff.training.plan import Plan, for_validation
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
    flops: dict[str, float]
    """Of each phase, if patience does not end the run."""


def dry_run(config: Config, panel: Panel, device: torch.device, ranks: int) -> DryRun:
    """The device need not be present."""
    dataset = training_dataset(with_network(config, panel), panel, ranks, torch.device("cpu"))
    config, method = dataset.config, method_for(dataset)
    plan = Plan.of(inference := Inference(method, config), dataset.train, device)
    # What stopping early costs depends on t_δ. The pilot usually finds it a third of the way up.
    network = Network(method, inference.grid.steps[2 * len(inference.grid.steps) // 3], 0)
    predictor = Predictor(Ensemble((network,)), Calibration.none(), config).as_scored
    stride = scoring_stride(dataset.test, [predictor], dataset.season, device)
    validated = (
        len(dataset.validation.evenly_spaced(plan.validation_rows)) * dataset.validation.width
    )
    validating = Inference(method, resolved(config, for_validation(inference)))
    stages = zip(method.stages, plan.lengths, strict=True)
    pilots = sum(length.epochs for stage, length in stages if stage.denoises)
    flops: dict[str, float] = {
        "training": plan.total_steps * plan.batch_rows * cost_of(method).of_training,
        "validation": plan.epochs * validated * validating.flops_per_row,
        "pilots": (pilots + bool(config.pilot.first_step)) * plan.pilot.flops(inference),
        "the final pilot": plan.final_pilot.flops(inference) if plan.final_pilot else 0,
        "test scores": dataset.test.strided(stride).rows * predictor.flops_per_row,
    }
    return DryRun(
        config,
        plan,
        passes_per_step(method, config, -(-plan.batch_rows // ranks), device),
        validated,
        dataset.test.strided(stride).windows,
        dataset.test.windows,
        Footprint.of(inference, dataset, plan, device, ranks),
        flops,
    )
