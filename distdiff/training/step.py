"""Algorithm 2, a training step with Bernoulli timesteps.

A step never waits for the device, and reads all that changes between steps from tensors. So it
launches the same operations every time, and can be compiled or captured as a whole.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from distdiff.config import Config
from distdiff.data.batch import UNSEEN, Batch, Batches
from distdiff.diffusion.forward import Noising
from distdiff.diffusion.schedules import Schedule
from distdiff.diffusion.timesteps import draw_timesteps
from distdiff.errors import DistdiffError, RankLostError
from distdiff.models.denoiser import Denoiser
from distdiff.models.dropout import own_generator
from distdiff.runtime.hardware import autocast, working_bytes
from distdiff.runtime.journal import State, Tensors
from distdiff.runtime.keyed import derive, step_keys, to_normal, uniform
from distdiff.runtime.ranks import Ranks
from distdiff.training.optimiser import Optimiser

_UNSEEN_SHARE = 0.05  # rows that hide their series, to train the fallback for new ones
_TRAINING_MEMORY = 4  # times that of sampling
_PAUSE_STEPS = 20  # reading the loss stalls a GPU, and makes ranks wait for each other
_AGREEMENT = 1e-6  # of the weights' size; unlike hardware may round differently
_MOST_SHAPES = 256  # of batches, each of which is compiled once


class TrainingLoss(nn.Module):
    """From a batch to its losses, as one module: DDP wraps it, and it compiles to one graph."""

    alpha_bar: Tensor

    def __init__(self, network: Denoiser, config: Config) -> None:
        super().__init__()
        self.network, self.diffusion = network, config.diffusion
        schedule = Schedule.of(config.diffusion)
        self.stream, self.pure_noise = derive(config.training.seed, "noise"), schedule.start
        self.register_buffer("alpha_bar", torch.tensor(schedule.alpha_bar), persistent=False)

    def forward(self, batch: Batch, keys: Tensor, t_delta: Tensor) -> tuple[Tensor, Tensor]:
        """The timesteps, and the [rows, 2] denoising and quantile losses."""
        u = uniform(keys, self.stream, 3 + batch.history.horizon)
        batch = batch.with_history(
            identity=batch.history.identity.where(u[:, 2] > _UNSEEN_SHARE, UNSEEN)
        )
        # With probability p, t ~ U{t_δ..T}, else t ~ U{1..t_δ-1}; and ε ~ N(0, I).
        t = draw_timesteps(u[:, :2], self.diffusion.steps, t_delta, self.diffusion.p)
        noising = Noising(t, self.alpha_bar[t], to_normal(u[:, 3:]), t >= self.pure_noise)
        # Noise y_0 into y_t, and measure the distance from y_θ(y_t, x, t) to y_0.
        return t, torch.stack(self.network.loss(batch, noising), 1)


def _parts(network: Denoiser, rows: int, config: Config) -> int:
    """Into how many a rank's rows must be split. Each layer keeps its activations, twice over."""
    layers = max(config.model.encoder_layers, config.model.decoder_layers)
    memory = _TRAINING_MEMORY * working_bytes(config.runtime.memory_mb, network.device)
    kept = 2 * torch.float32.itemsize * layers * network.floats_per_row(1)
    return max(1, min(math.ceil(rows * kept / memory), rows))


class Stepper:
    def __init__(
        self,
        network: Denoiser,
        config: Config,
        batches: Batches,
        total_steps: int,
        ranks: Ranks,
        rows: int | None = None,
    ) -> None:
        training, device = config.training, ranks.device
        self.rows = rows = rows or training.rows
        parts = training.accumulation or _parts(network, rows // ranks.size, config)
        if rows < ranks.size * parts:
            raise DistdiffError(
                f"A batch has {rows} rows, but {ranks.size} ranks with {parts} passes each need "
                f"{ranks.size * parts}. Raise training.batch_size."
            )
        self.config, self.batches, self.ranks = config, batches, ranks
        self.dtype = ranks.dtype(config.runtime.precision)
        self.pause_steps = 1 if device.type == "cpu" and ranks.size == 1 else _PAUSE_STEPS
        self.optimiser = Optimiser(network, training, total_steps, self.dtype)
        self.generator = own_generator(self.optimiser.live, device)
        loss = TrainingLoss(self.optimiser.live, config)
        if config.runtime.compile:
            loss.compile(dynamic=False)
        self.loss = ranks.synchronised(loss)
        self.passes = ranks.shard(torch.arange(rows, device=device)).tensor_split(parts)
        self.step, self.t_delta = (
            torch.zeros(1, dtype=torch.long, device=device) for _ in range(2)
        )

    def __call__(self, step: int, t_delta: int | None) -> tuple[Tensor, Tensor]:
        """Returns the timesteps and the [rows, 2] losses of this rank's rows."""
        self.step.fill_(step)
        self.t_delta.fill_(t_delta or 1)  # until a pilot has run, all timesteps are equally likely
        if not self.optimiser.live.training:
            self.loss.train()
        with self._seeded(step):
            return self.run(step)

    def run(self, step: int) -> tuple[Tensor, Tensor]:
        """Algorithm 2."""
        weight = self.ranks.size / self.rows  # DDP averages over the ranks
        timesteps, losses = [], []
        self.optimiser.forget_gradients()
        for slots in self.passes:
            # (x, y_0) ~ q
            batch = self.batches(step if self.batches.changes_shape else self.step, slots)
            shared = slots is self.passes[-1] or self.ranks.size == 1
            with nullcontext() if shared else self.ranks.accelerator.no_sync(self.loss):
                with autocast(self.ranks.device, self.dtype):
                    t, loss = self.loss(batch, step_keys(self.step, slots), self.t_delta)
                self.optimiser.backward(loss.sum() * weight)
            timesteps.append(t)
            losses.append(loss.detach())
        # θ ← θ - η ∇θ, by Adam.
        self.optimiser.update(self.step)
        return torch.cat(timesteps), torch.cat(losses)

    @contextmanager
    def _seeded(self, step: int) -> Iterator[None]:
        """Seeding each step anew makes a resumed run exact without storing generator states."""
        seed = derive(self.config.training.seed, "dropout", step, self.ranks.index)
        self.generator.manual_seed(seed)
        gpus = [self.ranks.device] if self.ranks.device.type == "cuda" else []
        with ExitStack() as stack:
            if compiled := self.config.runtime.compile:
                # Dynamo would cut the graph at DDP's buckets, and give up after eight shapes.
                limits = {"optimize_ddp": False, "cache_size_limit": _MOST_SHAPES}
                stack.enter_context(torch._dynamo.config.patch(limits))
                warnings.filterwarnings("ignore", "Torchinductor does not support .* complex")
            if compiled or self.optimiser.live.draws_globally:
                stack.enter_context(torch.random.fork_rng(gpus))
                (torch.cuda if gpus else torch.default_generator).manual_seed(seed)
            yield

    @torch.no_grad()
    def check(self, loss: Tensor) -> float:
        """The sum of the ranks' losses, provided that their weights still agree."""
        if self.ranks.size == 1:
            return float(loss)
        vectors = self.optimiser.vectors
        own = loss.float(), sum(v.sum() for v in vectors), sum(v.abs().sum() for v in vectors)
        losses, sums, sizes = self.ranks.each(torch.stack(own)).T  # type: ignore[arg-type]
        if (apart := (sums - sums[0]).abs() > _AGREEMENT * sizes).any():
            raise RankLostError(
                f"The weights of rank {int(apart.int().argmax())} differ from the main rank's, so "
                "the ranks are not training one model. Run `distdiff doctor` under the same launch."
            )
        return float(losses.sum())

    @torch.no_grad()
    def share_buffers(self) -> None:
        """Running statistics, as batch normalisation keeps, become the mean of the ranks'."""
        optimiser, weights = self.optimiser, dict(self.optimiser.live.named_parameters())
        kept = optimiser.network.state_dict()
        for name, own in optimiser.live.state_dict().items():
            if name not in weights and own.is_floating_point():
                kept[name].copy_(own.copy_(self.ranks.sum(own) / self.ranks.size))

    def state(self) -> State:
        optimiser = self.optimiser
        groups = {
            "network": optimiser.network.state_dict(),
            "live": optimiser.live.state_dict() if self.config.training.averaging else {},
            "adam": optimiser.moments(),
        }
        return groups, {"scaler": optimiser.scaler.state_dict()}

    def restore(self, groups: dict[str, Tensors], record: dict[str, Any]) -> None:
        self.optimiser.network.load_state_dict(groups["network"])
        self.optimiser.live.load_state_dict(groups.get("live") or groups["network"])
        self.optimiser.restore(groups.get("adam", {}), record["scaler"])
