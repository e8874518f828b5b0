"""A user's plain network, and the method that holds it."""

import inspect

from einops import rearrange, repeat
from torch import Tensor, nn

from distdiff.diffusion.condition import Condition
from distdiff.diffusion.processes import white_estimate
from distdiff.diffusion.samplers import Level
from distdiff.errors import DistdiffError
from distdiff.methods.base import Method


class Denoiser(nn.Module):
    """A network that denoises the future of one series, given its context.

    Subclass it, write `forward`, and `register` the class.
    """

    def forward(self, noisy: Tensor, t: Tensor, context: Tensor) -> Tensor:
        """What `diffusion.prediction` names, by default the clean future, as [rows, horizon].

        If it has further arguments named `alpha` or `sigma`, they get the weights of the signal and
        the noise in y_t, each [rows].

        Args:
            noisy: [rows, horizon], the future with noise.
            t: [rows], the timestep of that noise, from 1 to `diffusion.steps`.
            context: [rows, context], the past, scaled to mean 0 and deviation 1, with gaps filled.
        """
        raise DistdiffError(f"{type(self).__name__} needs a method forward(noisy, t, context).")


class JointDenoiser(nn.Module):
    """A network that denoises the futures of all series together.

    Subclass it, write `forward`, and `register` the class. Its `__init__` may also take `series`,
    their number.
    """

    def forward(self, noisy: Tensor, t: Tensor, context: Tensor) -> Tensor:
        """Denoise as `Denoiser.forward` does, but return [windows, series, horizon].

        Args:
            noisy: [windows, series, horizon], the futures with noise.
            t: [windows], the timestep of that noise.
            context: [windows, series, context], each series scaled by its own mean and deviation.
        """
        raise DistdiffError(f"{type(self).__name__} needs a method forward(noisy, t, context).")


class DenoiserMethod(Method):
    """RevIN around a plain network, which sees each sample as a row of its own."""

    axes = "rows, horizon"

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        further = list(inspect.signature(network.forward).parameters.values())[3:]
        # An argument with a default of its own, such as a slope `alpha=0.1`, asks for nothing.
        wanted = (one.name for one in further if one.default is one.empty or one.default is None)
        self.extras = [name for name in wanted if name in ("alpha", "sigma")]

    def _as_input(self, values: Tensor) -> Tensor:
        """Lay out [rows, samples, steps] values as the network takes them."""
        return values.flatten(0, 1)

    def _as_rows(self, output: Tensor, samples: int) -> Tensor:
        return output.unflatten(0, (-1, samples))

    def denoise(self, noisy: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        samples, precondition = noisy.shape[1], self.config.model.precondition
        noisy = white_estimate(noisy, level) if precondition else noisy
        state = self._as_input(noisy)
        context = self._as_input(repeat(condition.features, "row step -> row n step", n=samples))
        each = {
            name: getattr(level, name)[:: self.rows_per_window].flatten().repeat_interleave(samples)
            for name in ("t", *self.extras)
        }
        output = self.network(state, each.pop("t"), context.contiguous(), **each)
        found = list(output.shape) if isinstance(output, Tensor) else type(output).__name__
        if found != list(state.shape):
            raise DistdiffError(
                f"{type(self.network).__name__}.forward returned {found}, but must return a tensor "
                f"of the shape of its noisy input, [{self.axes}] = {list(state.shape)}."
            )
        output = self._as_rows(output, samples).float()
        return output + noisy if precondition else output

    def has_quantile_head(self) -> bool:
        return False


class JointDenoiserMethod(DenoiserMethod):
    """The same for a network that sees each sample as a window of its own."""

    mixes_series, axes = True, "windows, series, horizon"

    def _as_input(self, values: Tensor) -> Tensor:
        pattern = "(window series) sample step -> (window sample) series step"
        return rearrange(values, pattern, series=self.rows_per_window).contiguous()

    def _as_rows(self, output: Tensor, samples: int) -> Tensor:
        pattern = "(window sample) series step -> (window series) sample step"
        return rearrange(output, pattern, sample=samples)
