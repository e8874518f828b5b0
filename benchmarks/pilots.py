"""The t_δ of the bounded pilot beside the whole one's, on networks of the paper's preset."""

from collections import Counter

from benchmarks.measuring import Tables, trainer_for
from distdiff.config import changed
from distdiff.config.catalogue import dataset_title
from distdiff.evaluation.drift import Pilot
from distdiff.model.member import Member
from distdiff.training.run import Run

NETWORKS, SEEDS = 2, 10  # of each data set, and of each network's sampling noise


def _row(name: str, seed: int) -> list[str]:
    trainer = trainer_for({"preset": "paper", "data.dataset": name, "training.seed": seed})
    Run(trainer.ranks).train(trainer, "Training")
    method, config, bounded = trainer.trained().method, trainer.config, trainer.plan.pilot
    whole = Pilot(config.pilot.windows, len(trainer.dataset.panel), config.pilot.samples)

    def t_delta(size: Pilot, noise: int) -> int:
        member = Member(method, changed(config, {"evaluation.seed": noise}))
        return size.run(member, trainer.dataset.validation, trainer.ranks).t_delta

    reference, place = t_delta(whole, 0), trainer.member.grid.steps.index
    found = [t_delta(bounded, 1 + seed * SEEDS + noise) for noise in range(SEEDS)]
    near = sum(abs(place(t) - place(reference)) <= 1 for t in found)
    share = bounded.flops(trainer.member) / whole.flops(trainer.member)
    spelt = ", ".join(f"{t} ({count})" for t, count in sorted(Counter(found).items()))
    sizes = str(bounded), f"{share:.1%}"
    return [dataset_title(name), str(seed), *sizes, str(reference), spelt, f"{near} of {SEEDS}"]


def run() -> Tables:
    header = ["Data", "Network's seed", "Windows x series x samples", "Of the whole one's work"]
    header += ["Whole t_δ", "Bounded t_δ (seeds)", "Within one step"]
    rows = [_row(name, seed) for name in ("etth1", "exchange") for seed in range(NETWORKS)]
    return {"pilots": [header, *rows]}
