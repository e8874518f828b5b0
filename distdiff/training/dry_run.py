"""What a run would do and need, from the code that plans it, without any training."""

from dataclasses import replace
from typing import NamedTuple

import torch

from distdiff.config.schema import Config
from distdiff.data.panel import Panel
from distdiff.evaluation.scoring import scoring_stride
from distdiff.methods.checks import method_for
from distdiff.methods.cost import training_flops
from distdiff.model.ensemble import Ensemble
from distdiff.model.member import Member
from distdiff.model.model import Model
from distdiff.model.resolve import resolve
from distdiff.runtime.ranks import Ranks
from distdiff.training.footprint import Need, memory_needs
from distdiff.training.plan import Plan, for_validation
from distdiff.training.step import passes_per_step


class DryRun(NamedTuple):
    config: Config
    plan: Plan
    passes_per_step: int
    validation_rows: int
    scored_windows: int
    test_windows: int
    needs: dict[str, list[Need]]
    flops: dict[str, float]  # of each phase, if patience does not end the run

    @property
    def memory(self) -> dict[str, float]:
        return {place: sum(need.size for need in own) for place, own in self.needs.items()}


def dry_run(config: Config, panel: Panel, device: torch.device, ranks: int) -> DryRun:
    """The device need not be present."""
    dataset = resolve(config, panel, Ranks.alone(torch.device("cpu")), ranks)
    config, method = dataset.config, method_for(dataset)
    network = Member(method, config)
    plan, steps = Plan.of(network, dataset.train, device), network.grid.steps
    # What stopping early costs depends on t_δ. The pilot usually finds it a third of the way up.
    model = Model(
        config, Ensemble((replace(network, t_delta=steps[2 * len(steps) // 3]),))
    ).as_scored
    test = dataset.test.strided(scoring_stride(dataset.test, [model], dataset.season, device))
    validated = (
        len(dataset.validation.evenly_spaced(plan.validation_rows)) * dataset.validation.width
    )
    validating = replace(network, settings=for_validation(network)).under(config)
    stages = zip(method.stages, plan.lengths, strict=True)
    pilots = sum(length.epochs for stage, length in stages if stage.denoises)
    flops: dict[str, float] = {
        "training": plan.total_steps * plan.batch_rows * training_flops(method),
        "validation": plan.epochs * validated * validating.flops_per_row,
        "pilots": (pilots + bool(config.pilot.first_step)) * plan.pilot.flops(network),
        "the final pilot": plan.final_pilot.flops(network) if plan.final_pilot else 0,
        "test scores": test.rows * model.flops_per_row,
    }
    passes = passes_per_step(method, config, -(-plan.batch_rows // ranks), device)
    needs = memory_needs(network, dataset, plan, device, ranks)
    return DryRun(config, plan, passes, validated, test.windows, dataset.test.windows, needs, flops)
