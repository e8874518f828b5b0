"""Forward processes, with what a network predicts in them and how they are reversed."""

from typing import Any

import torch
from torch import Tensor, nn

from distdiff.config.schema import Config, DiffusionConfig
from distdiff.diffusion.condition import Condition
from distdiff.diffusion.samplers import SAMPLERS, Level, Transition
from distdiff.diffusion.schedules import alpha_bar
from distdiff.errors import DistdiffError
from distdiff.named import Named

_MOST_GAIN = 100  # by which a clean estimate may magnify the network's error


class Process(nn.Module):
    """How a future is noised and denoised. It may own weights, and read the condition.

    Subclass it, write `noise` and `step`, and `register` the class with `kind="process"`. States
    are [rows, samples, horizon], in the space that the condition's location and scale define.
    """

    alpha: Tensor
    """[T + 1] the weight of the signal at each timestep, from `levels`."""
    sigma: Tensor
    """[T + 1] the weight of the noise."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        for name, table in zip(("alpha", "sigma"), self.levels(config.diffusion), strict=True):
            self.register_buffer(name, table.float(), persistent=False)

    @classmethod
    def levels(cls, config: DiffusionConfig) -> tuple[Tensor, Tensor]:
        """α_t and σ_t for t = 0..T. By default they are √ᾱ_t and √(1 - ᾱ_t) of the schedule."""
        table = alpha_bar(config)
        return table.sqrt(), (1 - table).sqrt()

    @classmethod
    def highest(cls, config: DiffusionConfig) -> int:
        """The highest timestep that is trained and sampled."""
        return config.steps

    def level(self, t: Tensor) -> Level[Tensor]:
        """The level of noise at each of [rows] timesteps."""
        t = t.view(-1, 1, 1)
        return Level(t, self.alpha[t], self.sigma[t])

    def noise(
        self, clean: Tensor, noise: Tensor, level: Level[Tensor], condition: Condition
    ) -> Tensor:
        """The state y_t, from the clean future and a standard normal draw."""
        raise DistdiffError(f"The process {type(self).__name__} needs a method `noise`.")

    def target(
        self, clean: Tensor, noise: Tensor, level: Level[Tensor], condition: Condition
    ) -> Tensor:
        """What the network should return for that state. By default it is the clean future."""
        return clean

    def estimate(
        self, noisy: Tensor, output: Any, level: Level[Tensor], condition: Condition
    ) -> Tensor:
        """The clean estimate, from a state and the network's output: the inverse of `target`."""
        return output.float()

    def start(self, noise: Tensor, level: Level[Tensor], condition: Condition) -> Tensor:
        """The state that sampling starts from. By default it has the variance α² + σ²."""
        return (level.alpha.square() + level.sigma.square()).sqrt() * noise

    def step(self, transition: Transition, condition: Condition) -> Tensor:
        """The state at the next, lower level of the reverse process."""
        raise DistdiffError(f"The process {type(self).__name__} needs a method `step`.")


class Affine(Process):
    """A process of the form y_t = α_t y_0 + σ_t ε, which every prediction and sampler fits.

    Subclass it and write `levels`. As it stands, it is the variance-preserving process of DDPM.
    """

    @staticmethod
    def velocity(alpha: Tensor, sigma: Tensor) -> tuple[Any, Any]:
        """The weights of y_0 and ε in the velocity; by default those of Salimans and Ho (2022)."""
        return -sigma, alpha

    @classmethod
    def _mixture(cls, prediction: str, alpha: Tensor, sigma: Tensor) -> tuple[Any, Any]:
        """Every prediction is a · y_0 + b · ε. Returns a and b."""
        if prediction == "velocity":
            return cls.velocity(alpha, sigma)
        return (1, 0) if prediction == "clean" else (0, 1)

    @classmethod
    def highest(cls, config: DiffusionConfig) -> int:
        """A predicted noise says almost nothing of y_0 at the steps where α is near zero."""
        alpha, sigma = (table[1:] for table in cls.levels(config))
        a, b = cls._mixture(config.prediction, alpha, sigma)
        invertible = sigma <= _MOST_GAIN * (alpha * b - sigma * a).abs()
        return max(int(invertible.cumprod(0).sum()), 1)

    def noise(
        self, clean: Tensor, noise: Tensor, level: Level[Tensor], condition: Condition
    ) -> Tensor:
        return level.alpha * clean + level.sigma * noise

    def target(
        self, clean: Tensor, noise: Tensor, level: Level[Tensor], condition: Condition
    ) -> Tensor:
        if (prediction := self.config.diffusion.prediction) == "clean":
            return clean
        a, b = self._mixture(prediction, level.alpha, level.sigma)
        return a * clean + b * noise

    def estimate(
        self, noisy: Tensor, output: Any, level: Level[Tensor], condition: Condition
    ) -> Tensor:
        if (prediction := self.config.diffusion.prediction) == "clean":
            return output.float()
        a, b = self._mixture(prediction, level.alpha, level.sigma)
        return (b * noisy - level.sigma * output.float()) / (level.alpha * b - level.sigma * a)

    def step(self, transition: Transition, condition: Condition) -> Tensor:
        return SAMPLERS[transition.config.method](transition)


class Flow(Affine):
    """The straight path of flow matching, y_t = (1 - t/T) y_0 + (t/T) ε. It has no schedule."""

    @classmethod
    def levels(cls, config: DiffusionConfig) -> tuple[Tensor, Tensor]:
        time = torch.linspace(0, 1, config.steps + 1, dtype=torch.float64)
        return 1 - time, time

    @staticmethod
    def velocity(alpha: Tensor, sigma: Tensor) -> tuple[Any, Any]:
        return -1, 1


def white_estimate(noisy: Tensor, level: Level[Tensor]) -> Tensor:
    """E[y_0 | y_t] if y_0 were white noise. A preconditioned network reads and corrects it."""
    return level.alpha / (level.alpha.square() + level.sigma.square()) * noisy


PROCESSES: Named[type[Process]] = Named("diffusion.process", {"vp": Affine, "flow": Flow})
