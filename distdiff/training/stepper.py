"""One optimiser step, as a function of the step's number. It never waits for the device."""

import copy
import math
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from distdiff.config import Config
from distdiff.data.windows import UNSEEN, Batch, Windows
from distdiff.diffusion.noise import derive, normal, uniform
from distdiff.diffusion.schedules import Schedule
from distdiff.diffusion.timesteps import draw_timesteps
from distdiff.errors import DistdiffError
from distdiff.hardware import autocast, choose_dtype
from distdiff.model.denoiser import Denoiser
from distdiff.training.objective import Objective
from distdiff.training.ranks import Ranks

_UNSEEN_SHARE = 0.05  # rows that hide their series, to train the fallback for new ones


def _golden_stride(count: int) -> int:
    """Stepping by it visits all of `count` rows once, and spreads any run of them evenly."""
    stride = max(1, round(count * (math.sqrt(5) - 1) / 2))
    while math.gcd(stride, count) > 1:
        stride += 1
    return stride


def _decays(name: str, parameter: Tensor) -> bool:
    return parameter.ndim == 2 and name.endswith("weight") and not name.startswith("profile")


class Stepper:
    """Adam moves `live`; `network`, the one that forecasts, is its moving average or itself."""

    def __init__(
        self, network: Denoiser, config: Config, train: Windows, total_steps: int, ranks: Ranks
    ) -> None:
        training = config.training
        if training.batch_size < ranks.size * training.accumulation:
            raise DistdiffError(
                f"training.batch_size is {training.batch_size}, but {ranks.size} ranks with "
                f"{training.accumulation} passes each need {ranks.size * training.accumulation}."
            )
        self.config, self.train, self.total_steps, self.ranks = config, train, total_steps, ranks
        device = ranks.device
        self.dtype = choose_dtype(config.runtime.precision, device)
        self.network = network
        self.live = copy.deepcopy(network) if training.averaging else network
        objective = Objective(self.live, Schedule.of(config.diffusion), training).to(device)
        if config.runtime.compile:
            objective.compile()
        self.objective = ranks.accelerator.prepare_model(objective, device_placement=False)
        decayed = [p for name, p in self.live.named_parameters() if _decays(name, p)]
        others = [p for name, p in self.live.named_parameters() if not _decays(name, p)]
        groups: list[dict] = [
            {"params": decayed, "weight_decay": training.weight_decay},
            {"params": others},
        ]
        self.optimiser = torch.optim.AdamW(
            groups,
            weight_decay=0.0,
            fused=device.type != "meta",
        )
        self.scaler = torch.amp.GradScaler(
            "cuda" if device.type == "cuda" else "cpu", enabled=self.dtype == torch.float16
        )
        slots = ranks.shard(torch.arange(training.batch_size, device=device))
        self.passes = slots.tensor_split(training.accumulation)
        self.stride = _golden_stride(len(train))

    def learning_rate(self, step: int) -> float:
        training = self.config.training
        warmup = min(training.warmup_steps, self.total_steps // 10)
        decay = (1 + math.cos(math.pi * step / self.total_steps)) / 2
        return training.learning_rate * decay * min(1, (step + 1) / (warmup + 1))

    def draw(self, slots: Tensor, step: int, t_delta: int | None) -> tuple[Batch, Tensor, Tensor]:
        """The rows, timesteps and noise at these places of the step's global batch."""
        seed, diffusion, count = self.config.training.seed, self.config.diffusion, len(self.train)
        visit = (derive(seed, "order") + step * self.config.training.batch_size) % count
        batch = self.train.gather((visit + slots) % count * self.stride % count)
        draws = uniform(slots, derive(seed, "timestep", step), 3)
        batch = batch._replace(identity=batch.identity.where(draws[:, 2] > _UNSEEN_SHARE, UNSEEN))
        t = draw_timesteps(draws[:, :2], diffusion.steps, t_delta, diffusion.p)
        return batch, t, normal(slots, derive(seed, "noise", step), self.train.horizon)

    def _seed_dropout(self, step: int) -> None:
        """Seeding each step anew makes a resumed run exact without storing generator states."""
        seed = derive(self.config.training.seed, "dropout", step, self.ranks.index)
        if self.ranks.device.type == "cuda":
            torch.cuda.manual_seed(seed)
        else:
            torch.default_generator.manual_seed(seed)

    def __call__(self, step: int, t_delta: int | None) -> tuple[Tensor, Tensor]:
        """Returns the timesteps and the [rows, 2] losses of this rank's rows."""
        self._seed_dropout(step)
        self.objective.train()
        self.optimiser.zero_grad()
        # DDP averages over ranks, whose shares may differ in size.
        weight = self.ranks.size / self.config.training.batch_size
        timesteps, losses = [], []
        for slots in self.passes:
            batch, t, noise = self.draw(slots, step, t_delta)
            last = slots is self.passes[-1]
            with nullcontext() if last else self.ranks.accelerator.no_sync(self.objective):
                with autocast(self.ranks.device, self.dtype):
                    loss = torch.stack(self.objective(batch, t, noise), dim=1)
                self.scaler.scale(loss.sum() * weight).backward()
            timesteps.append(t)
            losses.append(loss.detach())
        for group in self.optimiser.param_groups:
            group["lr"] = self.learning_rate(step)
        self.scaler.step(self.optimiser)
        self.scaler.update()
        if self.live is not self.network:
            decay = min(self.config.training.averaging, step / (step + 4))  # forget the start
            average = get_ema_multi_avg_fn(decay)
            average(list(self.network.parameters()), list(self.live.parameters()), None)
        return torch.cat(timesteps), torch.cat(losses)
