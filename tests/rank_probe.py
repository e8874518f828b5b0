"""What every rank computes, for comparison with a lone process. Run under `accelerate launch`."""

import sys

import torch
from support import tiny_config

from distdiff.config import changed
from distdiff.data.sources.demo import synthetic_panel
from distdiff.evaluation.held_out import score_test_split
from distdiff.runtime.ranks import Ranks
from distdiff.training.trainer import Trainer

CASES = {
    "uneven": {
        "training": {"batch_size": 7, "accumulation": 2, "validation_rows": 13},
        "evaluation.stride": 1,
    },
    "fewer than ranks": {
        "pilot.windows": 1,
        "training.validation_rows": 1,
        "evaluation.stride": 999,
    },
    "paper": {"preset": "paper", "evaluation.stride": 6, "training.objective": "crps"},
}


def probe(settings):
    config = tiny_config({"model.dropout": 0, "pilot.bounded": False, **settings})
    ranks = Ranks(config.runtime)
    trainer = Trainer(config, synthetic_panel(300, 1), ranks)
    trainer.stepper(0, None)
    trainer.stepper(1, 350)  # the first step leaves most gradients at zero
    gradients = [
        parameter.grad.clone() for parameter in trainer.stepper.optimiser.live.parameters()
    ]
    reports = [trainer.run_epoch(), trainer.run_epoch()]
    model, scores = trainer.finish(), []
    for sampler in ("calibrated", "full"):
        chosen = changed(config, {"evaluation.sampler": sampler})
        metrics = score_test_split(model, trainer.dataset, chosen, ranks)
        scores.append([metrics[name] for name in ("values", "mse", "mae", "crps")])
    return {
        "size": ranks.size,
        "weights": model.network.state_dict(),
        "gradients": gradients,
        "t_delta": [report.pilot.t_delta for report in reports],
        "breakpoints": [torch.tensor(report.pilot.breakpoints) for report in reports],
        "curves": [torch.tensor(report.pilot.curves) for report in reports],
        "validation": [report.validation for report in reports],
        "scores": scores,
    }


if __name__ == "__main__":
    results = {name: probe(settings) for name, settings in CASES.items()}
    torch.save(results, f"{sys.argv[1]}/rank{torch.distributed.get_rank()}.pt")
    torch.distributed.destroy_process_group()
