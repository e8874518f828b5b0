"""The forward process."""

from typing import NamedTuple

from torch import Tensor


class Noising(NamedTuple):
    """A timestep and a draw of noise for each row."""

    t: Tensor  # [rows]
    alpha_bar: Tensor  # [rows]
    noise: Tensor  # [rows, horizon]
    pure: Tensor  # [rows] whether the step leaves no signal

    @property
    def signal(self) -> Tensor:
        return self.alpha_bar.sqrt()

    def apply(self, clean: Tensor) -> Tensor:
        """y_t = √ᾱ_t y_0 + √(1 - ᾱ_t) ε."""
        return self.signal[:, None] * clean + (1 - self.alpha_bar).sqrt()[:, None] * self.noise
