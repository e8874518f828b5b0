"""Algorithm 2, a training step with Bernoulli timesteps. It never waits for the device."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn

from distdiff.config import Config
from distdiff.data.batch import UNSEEN, Batch
from distdiff.diffusion.forward import Noising
from distdiff.diffusion.schedules import Schedule
from distdiff.diffusion.timesteps import draw_timesteps
from distdiff.errors import DistdiffError
from distdiff.models.denoiser import Denoiser
from distdiff.models.dropout import own_generator
from distdiff.runtime.hardware import autocast, working_bytes
from distdiff.runtime.keyed import derive, normal, uniform
from distdiff.runtime.ranks import Ranks
from distdiff.training.optimiser import Optimiser
from distdiff.training.order import Batches

_UNSEEN_SHARE = 0.05  # rows that hide their series, to train the fallback for new ones
_TRAINING_MEMORY = 4  # times that of sampling


class TrainingLoss(nn.Module):
    """A network's loss as a module, so that DDP sees the whole forward pass."""

    alpha_bar: Tensor

    def __init__(self, network: Denoiser, schedule: Schedule) -> None:
        super().__init__()
        self.network, self.pure_noise = network, schedule.start
        self.register_buffer("alpha_bar", torch.tensor(schedule.alpha_bar), persistent=False)

    def forward(self, batch: Batch, t: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.network.loss(batch, Noising(t, self.alpha_bar[t], noise, t >= self.pure_noise))


def _parts(network: Denoiser, rows: int, config: Config) -> int:
    """Into how many a rank's rows must be split. Each layer keeps its activations, twice over."""
    layers = max(config.model.encoder_layers, config.model.decoder_layers)
    memory = _TRAINING_MEMORY * working_bytes(config.runtime.memory_mb, network.device)
    return max(1, min(math.ceil(rows * layers * 8 * network.floats_per_row(1) / memory), rows))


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
        training = config.training
        self.rows = rows = rows or training.rows
        parts = training.accumulation or _parts(network, rows // ranks.size, config)
        if rows < ranks.size * parts:
            raise DistdiffError(
                f"A batch has {rows} rows, but {ranks.size} ranks with {parts} passes each need "
                f"{ranks.size * parts}. Raise training.batch_size."
            )
        self.config, self.batches, self.ranks = config, batches, ranks
        self.dtype = ranks.dtype(config.runtime.precision)
        self.optimiser = Optimiser(network, training, total_steps, self.dtype)
        self.generator = own_generator(self.optimiser.live, ranks.device)
        loss = TrainingLoss(self.optimiser.live, Schedule.of(config.diffusion))
        if config.runtime.compile:
            loss.compile()
        self.loss = ranks.synchronised(loss)
        slots = ranks.shard(torch.arange(rows, device=ranks.device))
        self.passes = slots.tensor_split(parts)

    def __call__(self, step: int, t_delta: int | None) -> tuple[Tensor, Tensor]:
        """Returns the timesteps and the [rows, 2] losses of this rank's rows."""
        with self._seeded(step):
            return self._step(step, t_delta)

    def _step(self, step: int, t_delta: int | None) -> tuple[Tensor, Tensor]:
        """Algorithm 2."""
        if not self.optimiser.live.training:
            self.loss.train()
        self.optimiser.forget_gradients()
        training, diffusion = self.config.training, self.config.diffusion
        weight = self.ranks.size / self.rows  # DDP averages over the ranks
        timesteps, losses = [], []
        for slots in self.passes:
            # (x, y_0) ~ q
            batch = self.batches(step, slots)
            u = uniform(slots, derive(training.seed, "timestep", step), 3)
            identity = batch.history.identity.where(u[:, 2] > _UNSEEN_SHARE, UNSEEN)
            # With probability p, t ~ U{t_δ..T}, else t ~ U{1..t_δ-1}; and ε ~ N(0, I).
            t = draw_timesteps(u[:, :2], diffusion.steps, t_delta, diffusion.p)
            noise = normal(slots, derive(training.seed, "noise", step), batch.target.shape[1])
            # Noise y_0 into y_t, and take the gradient of the distance from y_θ(y_t, x, t) to y_0.
            last = slots is self.passes[-1]
            with nullcontext() if last else self.ranks.accelerator.no_sync(self.loss):
                with autocast(self.ranks.device, self.dtype):
                    loss = torch.stack(
                        self.loss(batch.with_history(identity=identity), t, noise), 1
                    )
                self.optimiser.backward(loss.sum() * weight)
            timesteps.append(t)
            losses.append(loss.detach())
        # θ ← θ - η ∇θ, by Adam.
        self.optimiser.update(step)
        return torch.cat(timesteps), torch.cat(losses)

    @contextmanager
    def _seeded(self, step: int) -> Iterator[None]:
        """Seeding each step anew makes a resumed run exact without storing generator states."""
        seed = derive(self.config.training.seed, "dropout", step, self.ranks.index)
        self.generator.manual_seed(seed)
        device = self.ranks.device
        shared = self.config.runtime.compile or self.optimiser.live.draws_globally
        with torch.random.fork_rng([device] if device.type == "cuda" else [], enabled=shared):
            if shared:
                torch.default_generator.manual_seed(seed)
            if shared and device.type == "cuda":
                torch.cuda.manual_seed(seed)
            yield

    @torch.no_grad()
    def share_buffers(self) -> None:
        """Running statistics, as batch normalisation keeps, become the mean of the ranks'."""
        optimiser, fixed = self.optimiser, dict(self.optimiser.live.named_parameters())
        kept = optimiser.network.state_dict()
        for name, own in optimiser.live.state_dict().items():
            if name not in fixed and own.is_floating_point():
                kept[name].copy_(own.copy_(self.ranks.sum(own) / self.ranks.size))
