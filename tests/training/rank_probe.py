"""What every rank computes, for comparison with a lone process. Run under `accelerate launch`."""

import sys
import time
from functools import partial
from unittest.mock import patch

import pytest
import torch
from shrunk import shrunk
from support import tiny_config
from torch import nn

import distdiff
from distdiff import DistdiffError
from distdiff.config import build_config, changed
from distdiff.config.files import shipped
from distdiff.config.loading import read_settings
from distdiff.evaluation.held_out import score_test_split
from distdiff.forecast.prior.stream import KINDS, Stream
from distdiff.methods.building import build_method
from distdiff.runtime.ranks import Ranks
from distdiff.sources import load_panel
from distdiff.sources.demo import synthetic_panel
from distdiff.training.fit import finished_model
from distdiff.training.run import Run
from distdiff.training.step import Stepper
from distdiff.training.trainer import Trainer

CASES = {
    "uneven": (
        "patch",
        {
            "training": {"batch_size": 7, "accumulation": 2, "validation_rows": 13},
            "evaluation.stride": 1,
            "pilot.first_step": 3,
        },
    ),
    "fewer than ranks": (
        "patch",
        {"pilot.windows": 1, "training.validation_rows": 1, "evaluation.stride": 999},
    ),
    "covariates": ("prior", {"reading.holidays": "DE", "training.learning_rate": 0.0001}),
    "paper": ("patch", {"preset": "paper", "evaluation.stride": 6, "training.objective": "crps"}),
    "own network": ("mlp", {"evaluation.stride": 3}),
    "mixing series": ("mixing", {"evaluation.stride": 3, "training.batch_windows": 5}),
    "two stages": ("residual", {"evaluation.stride": 3}),
}


def probe(family, settings):
    steady = {"model.dropout": 0, "model.covariate_dropout": 0, "pilot.bounded": False}
    config = tiny_config(steady | settings, family)
    ranks = Ranks(config.runtime)
    panel = synthetic_panel(300, 1 + (config.preset == "paper") + 2 * (family == "mixing"))
    trainer = Trainer(config, panel, ranks)
    trainer.stepper(0, None)
    trainer.stepper(1, 350)  # the first step leaves most gradients at zero
    gradients = [weight.grad.clone() for weight in trainer.stepper.optimiser.weights]
    reports = [trainer.run_epoch(), trainer.run_epoch()]
    pilots = [report.pilot for report in reports if report.pilot]
    final = finished_model(trainer, panel, Run(ranks))
    model, scores = final.scored, []
    for sampler in ("calibrated", "full"):
        chosen = changed(model.config, {"evaluation.sampler": sampler})
        metrics = score_test_split(model.with_config(chosen), trainer.dataset, ranks)
        scores.append([metrics[name] for name in ("values", "mse", "mae", "crps")])
    return {
        "size": ranks.size,
        "weights": [network.method.state_dict() for network in final.ensemble.networks],
        "gradients": gradients,
        "t_delta": [pilot.t_delta for pilot in pilots],
        "breakpoints": [torch.tensor(pilot.breakpoints) for pilot in pilots],
        "curves": [torch.tensor(pilot.curves) for pilot in pilots],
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
    step = Stepper(build_method(config, 0, 1), config, Stream(0), 10, Ranks(config.runtime))
    for number in range(3):  # the second has no season, and the third has two
        step(number, None)
    return step.live.head.weight.grad


def graphs(config):
    """Of two compiled steps under DDP. Tracing alone decides their number."""
    traced, config = [], changed(config, {"runtime.compile": True})
    backend = {"backend": lambda graph, _: traced.append(graph) or graph}
    with patch.object(torch, "compile", partial(torch.compile, **backend)):
        trainer = Trainer(config, load_panel(config), Ranks(config.runtime))
    for step, t_delta in ((0, None), (len(KINDS), 350)):  # the stream's kinds take turns
        trainer.stepper(step, t_delta)
    return len(traced)


def message_of_ranks_that_train_apart():
    trainer = Trainer(config := tiny_config(), synthetic_panel(300), Ranks(config.runtime))
    trainer.stepper.loss = trainer.stepper.loss.module  # as without DDP
    with pytest.raises(DistdiffError) as caught:
        trainer.run_epoch()
    return str(caught.value)


def weights_of_a_network_that_skips_some():
    """One layer is never used, and another only in every second step of one rank."""

    @distdiff.register("skipping")
    class Skipping(distdiff.Denoiser):
        def __init__(self, context, horizon):
            super().__init__()
            self.always, self.seldom, self.never = (nn.Linear(context, horizon) for _ in range(3))
            self.calls = 0

        def forward(self, noisy, t, context):
            self.calls += self.training
            extra = self.training and self.calls % 2 and torch.distributed.get_rank()
            return self.always(context) + (self.seldom(context) if extra else 0)

    config = tiny_config({"model.network": "skipping"}, "mlp")
    trainer = Trainer(config, synthetic_panel(300), Ranks(config.runtime))
    network = trainer.stepper.live.network
    before = [layer.weight.clone() for layer in network.children()]
    trainer.run_steps(4)
    return [torch.equal(a, b.weight) for a, b in zip(before, network.children(), strict=True)]


def unused_by_ddp(config):
    """The weights that DDP must ask the other ranks about, for which it waits for the device."""
    (trainer := Trainer(config, synthetic_panel(300, 3), Ranks(config.runtime))).run_steps(2)
    return int((trainer.stepper.loss.reducer._get_local_used_map() == 0).sum())


def message_of_one_ranks_refusal():
    def work():
        if ranks.index:
            raise DistdiffError("only here")
        return []

    ranks = Ranks(tiny_config().runtime)
    with pytest.raises(DistdiffError) as caught:
        ranks.gather(work)
    return str(caught.value)


def result_of_slow_work():
    """The other rank is never left waiting for long."""
    ranks, times = Ranks(tiny_config().runtime), [time.monotonic()]
    from_main = ranks.from_main
    ranks.from_main = lambda work: (from_main(work), times.append(time.monotonic()))[0]
    return ranks.patiently_from_main(lambda: time.sleep(2.5) or "done"), len(times) - 1


if __name__ == "__main__":
    results = {name: probe(*case) for name, case in CASES.items()}
    results |= {
        "precision": [agreed_precision() == "torch.float16"],
        "stream": pretrained_gradient(),
    }
    large = {"preset": "large", "training.batch_size": 8, "data.dataset": "demo"}
    stream = read_settings(shipped("configs/pretrain.yaml")) | {"training.batch_size": 4}
    names = "csdi", "tmdm", "d3u", "nsdiff", "cndiff"
    rivals = [build_config(shrunk(name, model={"encoder_layers": 2})) for name in names]
    results["remarks"] = {
        "graphs": [graphs(build_config(settings)) for settings in (large, stream)],
        "apart": message_of_ranks_that_train_apart(),
        "unchanged": weights_of_a_network_that_skips_some(),
        "unused": [*map(unused_by_ddp, (tiny_config({}, "mlp"), *rivals))],
        "refusal": message_of_one_ranks_refusal(),
        "slow": result_of_slow_work(),
    }
    torch.save(results, f"{sys.argv[1]}/rank{torch.distributed.get_rank()}.pt")
    torch.distributed.destroy_process_group()
