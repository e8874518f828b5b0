"""How a pretrained network is fine-tuned, and what its recipes share."""

import math
from typing import ClassVar

from distdiff.methods.recipe import Recipe

FEW_CYCLES = 3.15  # three in a context, with room for a leap year or a gap
_PASSES, _EPOCHS = 6, 3  # of tuning
_LEAST_STEPS, _MOST_STEPS = 12, 600
# A step's time grows as 800 + context + 16 · horizon. Where that is over 1,500, steps are fewer.
_STEP_OVERHEAD, _STEP_PER_LEAD, _USUAL_STEP = 800, 16, 1500


class PretrainedRecipe(Recipe):
    requires = {
        "diffusion.process": "vp",
        "diffusion.prediction": "clean",
        "training.loss": "paper",
    }
    any_shape = True
    draws_globally = skips_weights = bears_tf32 = False
    knot_leads: ClassVar[tuple[int, ...]]
    """Tokens are interpolated between these. The last is the longest horizon of pretraining."""

    @property
    def _fine_tunes(self) -> bool:
        return self.config.model.prior != "none"

    def _step_cost(self, context: int) -> float:
        return _STEP_OVERHEAD + context + _STEP_PER_LEAD * self.config.data.horizon

    def usual_length(self, one_pass: int, least: int, context: int) -> tuple[int, int]:
        """A few passes. More would learn a small table by heart."""
        if not self._fine_tunes:
            return super().usual_length(one_pass, least, context)
        cost = self._step_cost(self.training_context(context))
        steps = min(_PASSES * one_pass, _MOST_STEPS) * min(1, _USUAL_STEP / cost)
        return math.ceil(max(steps, _LEAST_STEPS) / _EPOCHS), _EPOCHS

    def floats_per_row(self, samples: int) -> int:
        config = self.config
        return 40 * config.context + config.data.horizon * config.model.width * (6 + 2 * samples)

    @property
    def update_rate(self) -> float:
        """Fine-tuning has a gentle rate already."""
        return 1.0 if self._fine_tunes else super().update_rate

    @property
    def covariate_rate(self) -> float:
        """The covariates' weights are not pretrained, and have everything to learn."""
        return 4.0 if self._fine_tunes else 1.0

    @property
    def covariate_width(self) -> int:
        return self.config.model.feedforward

    @property
    def reach(self) -> int:
        horizon = self.config.data.horizon
        return horizon if self.covariates else max(self.knot_leads[-1], horizon * self._fine_tunes)

    @property
    def least_history(self) -> int:
        return 3
