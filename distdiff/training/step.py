"""Algorithm 2, a training step with Bernoulli timesteps.

A step never waits for the device, and reads all that changes between steps from tensors. So it
launches the same operations every time, and can be compiled or captured as a whole.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from distdiff.config import Config
from distdiff.data.batch import UNSEEN, Batch, Batches
from distdiff.diffusion.grid import Grid
from distdiff.diffusion.timesteps import draw_timesteps
from distdiff.errors import DistdiffError, RankLostError, warn
from distdiff.methods.base import Draw, Method, Stage
from distdiff.methods.cost import training_bytes, training_flops
from distdiff.methods.weights import Tensors, copy_of, load_weights, weights_of
from distdiff.networks.compiling import MOST_SHAPES, compile_verdict, compiled_blocks
from distdiff.networks.dropout import own_generator
from distdiff.runtime.agreement import in_one_line
from distdiff.runtime.hardware import autocast, tensor_float, working_bytes
from distdiff.runtime.keyed import derive, global_seed, step_keys, to_normal, uniform
from distdiff.runtime.ranks import Ranks
from distdiff.training.optimiser import Optimiser
from distdiff.training.replay import NotReplayableError, Replay, checked_replay, watched_on_the_host

_UNSEEN_SHARE = 0.05  # rows that hide their series, to train the fallback for new ones
_TRAINING_MEMORY = 4  # times that of sampling
_PAUSE_STEPS = 20  # reading the loss stalls a GPU, and makes ranks wait for each other
_AGREEMENT = 1e-6  # of the weights' size; unlike hardware may round differently
_EAGER_STEPS = 2  # before a capture: the first makes what is made once, and the second is watched
State = tuple[dict[str, Tensors], dict[str, Any]]  # groups of tensors, and a JSON record


class TrainingLoss(nn.Module):
    """One module turns a batch into its losses, so that DDP can wrap it and it compiles whole."""

    def __init__(self, method: Method, config: Config) -> None:
        super().__init__()
        grid = Grid.of(config.diffusion)
        self.method, self.p = method, config.diffusion.p
        self.highest, self.pure_noise = grid.highest, grid.start
        self.stream = derive(config.training.seed, "noise")
        self.zero: Tensor | int = 0
        if method.recipe.skips_weights:
            # With the first, every rank runs a backward pass even if it reaches no other weight.
            # No loss uses the second, since DDP complains if it looks for such and finds none.
            self.zero, self.unused = (nn.Parameter(torch.zeros(())) for _ in range(2))

    def forward(self, batch: Batch, keys: Tensor, t_delta: Tensor) -> tuple[Tensor, Tensors]:
        """Each row's timestep, and its losses by name. There is a key for each window."""
        method, history = self.method, batch.history
        u = uniform(keys, self.stream, history.rows_per_window, 3 + history.horizon)
        # With probability p, t ~ U{t_δ..T}, else t ~ U{1..t_δ-1}; and ε ~ N(0, I).
        t = draw_timesteps(u[:, 0, :2], self.highest, t_delta, self.p)
        t, u = t[:, None].expand(u.shape[:2]).flatten(), u.flatten(0, 1)
        draw = Draw(method.process.level(t), to_normal(u[:, None, 3:]), t >= self.pure_noise, keys)
        batch = batch.with_history(identity=history.identity.where(u[:, 2] > _UNSEEN_SHARE, UNSEEN))
        # Noise y_0 into y_t, and measure how far the network's output is from what it should be.
        losses = method.losses(batch, method.conditioned(batch.history), draw, method.stage)
        if wrong := [name for name, loss in losses.items() if loss.shape not in ((), t.shape)]:
            raise DistdiffError(
                f"The loss {wrong[0]!r} of {type(method).__name__} has the shape "
                f"{list(losses[wrong[0]].shape)}, but must be one number, or one for each row."
            )
        return t, {name: loss.float().expand(t.shape) + self.zero for name, loss in losses.items()}


def _in_training(method: Method, stage: Stage) -> Method:
    """A copy in which all that the stage does not train is frozen, and in evaluation mode."""
    live = copy_of(method).train()
    if stage.trains is None:
        return live
    # The covariates' effect shifts the location, and a process has no part in a point forecast.
    implied = ["covariates"] * (stage == method.stages[0]) + ["process"] * stage.denoises
    trained = tuple(f"{name}." for name in (*stage.trains, *implied))
    for name, weight in live.named_parameters():
        weight.requires_grad_(weight.requires_grad and f"{name}.".startswith(trained))
    for name, module in list(live.named_modules())[1:]:
        if not any(f"{name}.".startswith(one) or one.startswith(f"{name}.") for one in trained):
            module.eval()
    return live


def passes_per_step(method: Method, config: Config, rows: int, device: torch.device) -> int:
    """Into how many parts a rank's rows are split: as set, or as the memory requires."""
    if config.training.accumulation:
        return config.training.accumulation
    memory = _TRAINING_MEMORY * working_bytes(config.runtime.memory_mb, device)
    parts = math.ceil(rows * training_bytes(method).of(1) / memory)
    return max(1, min(parts, rows // method.rows_per_window))


class Stepper:
    """Takes the steps of the stage that the method has reached, the first of which is `start`."""

    def __init__(
        self,
        method: Method,
        config: Config,
        batches: Batches,
        steps: int,
        ranks: Ranks,
        rows: int | None = None,
        start: int = 0,
    ) -> None:
        training, device = config.training, ranks.device
        self.rows = rows = rows or training.rows
        parts = passes_per_step(method, config, rows // ranks.size, device)
        if (slots := rows // method.rows_per_window) < ranks.size * parts:
            whole = method.rows_per_window > 1
            unit, key = ("windows", "batch_windows") if whole else ("rows", "batch_size")
            raise DistdiffError(
                f"A batch has {slots} {unit}, but {ranks.size} ranks with {parts} passes each need "
                f"{ranks.size * parts}. Raise training.{key}."
            )
        self.config, self.batches, self.ranks, self.start = config, batches, ranks, start
        self.dtype = ranks.dtype(config.runtime.precision)
        self.precision = ranks.precision(config.runtime.precision)
        if self.precision == "tf32" and not method.recipe.bears_tf32:
            self.precision = "float32"
        self.pause_steps = 1 if device.type == "cpu" and ranks.size == 1 else _PAUSE_STEPS
        self.kept, self.live = method, _in_training(method, method.stage)
        self.generator = own_generator(self.live)
        loss = TrainingLoss(self.live, config)
        if config.runtime.compile is True:
            loss.compile(dynamic=False)
        self.flops = steps * rows // ranks.size * training_flops(method)
        """What this rank's steps will take."""
        self._unused = loss.unused if method.recipe.skips_weights and ranks.size > 1 else None
        self.loss = ranks.synchronised(loss, find_unused=method.recipe.skips_weights)
        # Only now do the weights stay where they are: moving a recurrent layer gives it new memory.
        self.optimiser = Optimiser(self.live, method, training, steps, self.dtype)
        self.passes = ranks.shard(torch.arange(slots, device=device)).tensor_split(parts)
        self.step = torch.zeros(1, dtype=torch.long, device=device)
        self.t_delta = torch.zeros_like(self.step)
        self._forget_graph()

    def _forget_graph(self) -> None:
        obstacles = {
            "runtime.graphs is false.": not self.config.runtime.graphs,
            "The run is on a CPU.": self.ranks.device.type != "cuda",
            "Steps under DDP are not captured.": self.ranks.size > 1,
            "The batches change their shape.": self.batches.changes_shape,
        }
        self._obstacle = next((reason for reason, holds in obstacles.items() if holds), "")
        self._replay: Replay | None = None
        self._taken = 0

    @property
    def shortcuts(self) -> dict[str, bool | str]:
        """Whether the steps are replayed and whether they are compiled, or else why not."""
        graphs = bool(self._replay) or self._obstacle or "Too few steps were taken."
        compiled = self.config.runtime.compile is True or compile_verdict(self.live)
        return {"graphs": graphs, "compiled": compiled}

    def __call__(self, step: int, t_delta: int | None) -> tuple[Tensor, Tensors]:
        """Returns the timesteps and the losses of this rank's rows."""
        self.step.fill_(step)
        self.t_delta.fill_(t_delta or 1)  # until a pilot has run, all timesteps are equally likely
        run, seeded = partial(self.run, step), partial(self._seeded, step)
        self._taken += 1
        with (
            tensor_float(self.precision == "tf32"),
            compiled_blocks(self.config.runtime, self.ranks.device, self.flops),
            seeded(),
        ):
            if not self._obstacle and self._taken == _EAGER_STEPS:
                result, self._obstacle = watched_on_the_host(self.live, run)
                return result
            if not self._obstacle and self._taken == _EAGER_STEPS + 1:
                try:
                    self._replay = checked_replay(run, seeded, self.live, self.optimiser)
                except NotReplayableError as error:
                    self._obstacle = str(error)
                except Exception as error:  # if the step itself is at fault, it raises that again
                    self._obstacle = f"The capture failed with {in_one_line(error)}"
                    warn(f"Steps are not replayed as a CUDA graph. {self._obstacle}")
            return (self._replay or run)()

    def run(self, step: int) -> tuple[Tensor, Tensors]:
        """Algorithm 2."""
        weight = self.ranks.size / self.rows  # DDP averages over the ranks
        timesteps, losses = [], []
        self.optimiser.forget_gradients()
        if self._unused is not None:
            # DDP waits for the device to learn whether any rank used a weight that this one did
            # not. With a gradient from before the passes, this weight counts as used.
            (0 * self._unused).backward()
        for slots in self.passes:
            # (x, y_0) ~ q
            batch = self.batches(step if self.batches.changes_shape else self.step, slots)
            shared = slots is self.passes[-1] or self.ranks.size == 1
            with nullcontext() if shared else self.ranks.accelerator.no_sync(self.loss):
                with autocast(self.ranks.device, self.dtype):
                    t, named = self.loss(batch, step_keys(self.step, slots), self.t_delta)
                loss = torch.stack(list(named.values()))
                self.optimiser.backward(loss.sum() * weight)
            timesteps.append(t)
            losses.append(loss.detach())
        # θ ← θ - η ∇θ, by Adam.
        self.optimiser.update(self.step - self.start)
        return torch.cat(timesteps), dict(zip(named, torch.cat(losses, 1), strict=True))

    @contextmanager
    def _seeded(self, step: int) -> Iterator[None]:
        """Seeding each step anew makes a resumed run exact without storing generator states."""
        seed = derive(self.config.training.seed, "dropout", step, self.ranks.index)
        self.generator.manual_seed(seed)
        with ExitStack() as stack:
            if compiled := self.config.runtime.compile is True:
                # Dynamo would cut the graph at DDP's buckets, and give up after eight shapes.
                limits = {"optimize_ddp": False, "cache_size_limit": MOST_SHAPES}
                stack.enter_context(torch._dynamo.config.patch(limits))
                warnings.filterwarnings("ignore", "Torchinductor does not support .* complex")
            if compiled or self.live.recipe.draws_globally or self.ranks.device.type == "cuda":
                stack.enter_context(global_seed(seed, self.ranks.device))
            yield

    @torch.no_grad()
    def check(self, loss: Tensor) -> float:
        """The sum of the ranks' losses, provided that their weights still agree."""
        if self.ranks.size == 1:
            return float(loss)
        weights = torch.cat([loss.new_zeros(0), *(one.flatten() for one in self.optimiser.views)])
        own = torch.stack([loss, weights.sum(), weights.abs().sum()])
        losses, sums, sizes = self.ranks.each(own.float()).T
        if (apart := (sums - sums[0]).abs() > _AGREEMENT * sizes).any():
            raise RankLostError(
                f"The weights of rank {int(apart.int().argmax())} differ from the main rank's, so "
                "the ranks are not training one model. Run `distdiff doctor` under the same launch."
            )
        return float(losses.sum())

    @torch.no_grad()
    def share_buffers(self) -> None:
        """Running statistics, as batch normalisation keeps, become the mean of the ranks'."""
        kept = self.kept.state_dict()
        for name, own in self.live.named_buffers():
            if name in kept:
                if own.is_floating_point():
                    own.copy_(self.ranks.sum(own.double()) / self.ranks.size)
                kept[name].copy_(own)

    def load(self, kept: Tensors, live: Tensors | None = None) -> None:
        load_weights(self.kept, kept)
        load_weights(self.live, live or kept)

    def state(self) -> State:
        groups = {"network": weights_of(self.kept), "live": weights_of(self.live)}
        groups["adam"] = self.optimiser.moments()
        return groups, {"scaler": self.optimiser.scaler.state_dict()}

    def restore(self, groups: dict[str, Tensors], record: dict[str, Any]) -> None:
        self.load(groups.get("network", {}), groups.get("live"))
        self.optimiser.restore(groups.get("adam", {}), record["scaler"])
        self._forget_graph()  # Adam's state has new memory
