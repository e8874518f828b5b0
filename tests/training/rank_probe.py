"""What every rank computes, for comparison with a lone process. Run under `accelerate launch`."""

import sys

import torch
from support import tiny_config

from distdiff.config import build_config, changed
from distdiff.config.files import shipped
from distdiff.config.loading import read_settings
from distdiff.evaluation.held_out import score_test_split
from distdiff.models.registry import build_network
from distdiff.runtime.ranks import Ranks
from distdiff.sources.demo import synthetic_panel
from distdiff.sources.stream import Stream
from distdiff.training.fit import refit
from distdiff.training.step import Stepper
from distdiff.training.trainer import Trainer

CASES = {
    "uneven": (
        "patch",
        {
            "training": {"batch_size": 7, "accumulation": 2, "validation_rows": 13},
            "evaluation.stride": 1,
        },
    ),
    "fewer than ranks": (
        "patch",
        {"pilot.windows": 1, "training.validation_rows": 1, "evaluation.stride": 999},
    ),
    "covariates": ("prior", {"reading.holidays": "DE", "training.learning_rate": 0.0001}),
    "paper": ("patch", {"preset": "paper", "evaluation.stride": 6, "training.objective": "crps"}),
    "own network": ("mlp", {"evaluation.stride": 3}),
}


def probe(family, settings):
    steady = {"model.dropout": 0, "model.covariate_dropout": 0, "pilot.bounded": False}
    config = tiny_config(steady | settings, family)
    ranks = Ranks(config.runtime)
    panel = synthetic_panel(300, 1 + (config.preset == "paper"))
    trainer = Trainer(config, panel, ranks)
    trainer.stepper(0, None)
    trainer.stepper(1, 350)  # the first step leaves most gradients at zero
    gradients = [
        parameter.grad.clone() for parameter in trainer.stepper.optimiser.live.parameters()
    ]
    reports = [trainer.run_epoch(), trainer.run_epoch()]
    final = refit(trainer, panel)
    model, scores = final.scored, []
    for sampler in ("calibrated", "full"):
        chosen = changed(model.config, {"evaluation.sampler": sampler})
        metrics = score_test_split(model, trainer.dataset, chosen, ranks)
        scores.append([metrics[name] for name in ("values", "mse", "mae", "crps")])
    return {
        "size": ranks.size,
        "weights": [network.denoiser.state_dict() for network in final.ensemble.networks],
        "gradients": gradients,
        "t_delta": [report.pilot.t_delta for report in reports],
        "breakpoints": [torch.tensor(report.pilot.breakpoints) for report in reports],
        "curves": [torch.tensor(report.pilot.curves) for report in reports],
        "validation": [report.validation for report in reports],
        "scores": scores,
    }


def agreed_precision():
    """As on a machine whose first GPU has bfloat16, and whose second does not."""
    ranks = Ranks(tiny_config().runtime)
    return str(ranks.dtype(["bfloat16", "float16"][ranks.index]))


def pretrained_gradient():
    config = build_config(
        read_settings(shipped("configs/pretrain.yaml")), {"training.batch_size": 6}
    )
    step = Stepper(build_network(config, 0, 1), config, Stream(0), 10, Ranks(config.runtime))
    for number in range(3):  # the second has no season, and the third has two
        step(number, None)
    return step.optimiser.live.head.weight.grad


if __name__ == "__main__":
    results = {name: probe(*case) for name, case in CASES.items()}
    results |= {
        "precision": [agreed_precision() == "torch.float16"],
        "stream": pretrained_gradient(),
    }
    torch.save(results, f"{sys.argv[1]}/rank{torch.distributed.get_rank()}.pt")
    torch.distributed.destroy_process_group()
