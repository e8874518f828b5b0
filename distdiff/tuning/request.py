"""What the user asked a search to do, checked before anything heavy is imported."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

from distdiff.config import Config, build_config, changed
from distdiff.config.catalogue import DEMO, benchmarks, dataset_name
from distdiff.config.loading import SOURCE_KEYS
from distdiff.errors import DistdiffError
from distdiff.settings import Settings, given
from distdiff.tuning.ledger import MAX_COST, Definition
from distdiff.tuning.space import Space, usual_space

HORIZONS = (96, 192, 336, 720)
DEFAULTS: Settings = {
    "trials": 20,
    "seeds": 0,
    "method": "tpe",
    "prune": True,
    "reruns": 2,
    "max_cost": MAX_COST,
}
_RUNG_EPOCHS = 4  # with more, the early rungs come before scores tell trials apart
_LEAST_EPOCH_STEPS, _MOST_EPOCH_STEPS = 10, 200


def parse_duration(text: str) -> float:
    """Read a time budget, in which a bare number counts seconds."""
    import pandas as pd

    try:
        seconds = pd.Timedelta(
            re.sub(r"(?<=\d)$", "s", text.strip().lower()).replace("d", "D")
        ).total_seconds()
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise DistdiffError(
            f"A time budget is a duration above zero, such as 90s, 45m or 1h30m, not {text!r}."
        )
    return float(seconds)


def parse_datasets(text: str) -> list[str]:
    if text.lower() == "all":
        return list(benchmarks())
    return list(dict.fromkeys(dataset_name(name.strip()) for name in text.split(",")))


def parse_horizons(text: str) -> list[int]:
    if not re.fullmatch(r"\s*\d+\s*(,\s*\d+\s*)*", text):
        raise DistdiffError(f"--horizons takes whole numbers such as 96,192, not {text!r}.")
    return sorted({int(part) for part in text.split(",")})


def _with_rungs(config: Config) -> Config:
    """ASHA judges after epochs, so a small step budget is cut into several."""
    training = config.training
    if training.max_steps is None or training.steps_per_epoch:
        return config
    epochs = min(training.max_steps // _LEAST_EPOCH_STEPS, training.epochs or _RUNG_EPOCHS)
    steps = math.ceil(training.max_steps / min(max(epochs, 1), _RUNG_EPOCHS))
    if steps > _MOST_EPOCH_STEPS:
        return config
    return changed(config, {"training.steps_per_epoch": steps})


@dataclass(frozen=True)
class Request:
    """Unset fields take a resumed search's values, or else the defaults."""

    settings: Settings = field(default_factory=dict)
    pinned: Settings = field(default_factory=dict)
    """Settings given on the command line, which are taken out of the space."""
    datasets: list[str] | None = None
    horizons: list[int] | None = None
    space: str | None = None
    trials: int | None = None
    seeds: int | None = None
    method: Literal["tpe", "random"] | None = None
    prune: bool | None = None
    reruns: int | None = None
    ranks: int = 1
    max_cost: float | None = None

    def __post_init__(self) -> None:
        if self.max_cost is not None and not 1 <= self.max_cost < math.inf:
            raise DistdiffError(
                "The cost limit is a multiple of the default's forecast, and at least 1; got "
                f"{self.max_cost:g}."
            )

    def continuing(self, old: Definition) -> Self:
        named = [cell.base.data.dataset for cell in old.cells if cell.base.data.dataset]
        moved = any(self.settings.get(key) for key in SOURCE_KEYS)
        kept = {k: v for k, v in old.settings.items() if not (moved and k in SOURCE_KEYS)}
        return replace(
            self,
            settings=kept | self.settings,
            datasets=self.datasets or (None if moved else list(dict.fromkeys(named))),
            horizons=self.horizons or sorted({cell.horizon for cell in old.cells}),
            space=self.space or old.space_name,
            ranks=old.ranks,
            **self.options(dict(old)),
        )

    def options(self, unset: Settings = DEFAULTS) -> Settings:
        """Give those of the search itself, with other values for any that are not set."""
        return {name: (unset | given(vars(self)))[name] for name in DEFAULTS}

    def bases(self) -> list[Config]:
        """The config of each cell, before any setting is searched."""
        sources = [{"data.dataset": name} for name in self.datasets or []] or [{}]
        own = self.settings.get("data.horizon")
        return [
            _with_rungs(
                build_config({"data.dataset": DEMO}, self.settings, source, {"data.horizon": h})
            )
            for source in sources
            for h in self.horizons or ([own] if own else HORIZONS)
        ]

    @property
    def space_name(self) -> str:
        name = self.space or usual_space(self.settings.get("preset"), "default")
        return str(Path(name).absolute()) if Path(name).is_file() else name

    def checked_space(self, old: Definition | None) -> Space:
        """A resumed search whose file of the space is gone goes on with its own copy."""
        if old and self.space == old.space_name and not Path(old.space_name).is_file():
            return old.stored_space
        space = Space.read(self.space_name)
        searched = old.space if old else space.entries
        unsearched = {key: value for key, value in self.settings.items() if key not in searched}
        space = space.without(unsearched | self.pinned)
        if not old and any("data.guard" in keys for keys in (space.entries, *space.portfolio)):
            raise DistdiffError("data.guard cannot be searched: it sets the unit of the scores.")
        for base in self.bases():
            space.check(base)
        return space
