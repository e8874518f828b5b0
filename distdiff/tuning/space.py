"""Search spaces: which config fields vary, and over what."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Self

from pydantic import ValidationError, model_validator

from distdiff.config import Config, changed
from distdiff.config.files import named_or_own, read_yaml, shipped
from distdiff.config.loading import check_key, settings_of
from distdiff.config.schema import Section
from distdiff.errors import DistdiffError
from distdiff.settings import Settings

# Trials that differed in these would not be scored on the same windows and noise.
_FIXED = (
    *("preset", "reading.", "evaluation.seed", "training.objective", "training.validation_rows"),
    *(f"data.{key}" for key in ("dataset", "path", "horizon", "borders", "validation_", "test_")),
)


def usual_space(preset: str | None, otherwise: str) -> str:
    """A preset's own space. That named `paper` is only a part of what its preset searches."""
    own = preset not in ("default", "paper") and shipped(f"search_spaces/{preset}.yaml").is_file()
    return str(preset) if own else otherwise


class Range(Section):
    low: int | float
    high: int | float
    step: int | float | None = None
    log: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.low > self.high or (self.step is not None and self.step <= 0):
            raise ValueError("low must not exceed high, and step must be positive")
        if self.log and (self.low <= 0 or self.step is not None):
            raise ValueError("a log range needs a positive low and no step")
        return self


Domain = Range | tuple[Any, ...]


@dataclass(frozen=True)
class Dimension:
    key: str
    domain: Domain
    condition: tuple[str, Any] | None = None
    """(another key, the value it must have) for this dimension to apply."""
    swept: bool = False
    """Whether the default recipe is trained in full at each of its choices."""

    @property
    def name(self) -> str:
        """Optuna needs a name per domain."""
        return f"{self.key}[{self.condition[1]}]" if self.condition else self.key

    def applies(self, settings: Mapping[str, Any]) -> bool:
        return self.condition is None or settings.get(self.condition[0]) == self.condition[1]

    def extremes(self) -> list[Settings]:
        """Every choice, or both ends of the range, alone but for the condition that it needs."""
        domain, condition = self.domain, dict([self.condition]) if self.condition else {}
        values = domain if isinstance(domain, tuple) else (domain.low, domain.high)
        return [condition | {self.key: value} for value in values]

    def holds(self, value: Any) -> bool:
        if isinstance(self.domain, tuple):
            return value in self.domain
        low, high, step = self.domain.low, self.domain.high, self.domain.step
        if value is None or not low <= value <= high:
            return False
        return not step or abs((value - low) / step - round((value - low) / step)) < 1e-8


def _dimension(key: str, entry: Any, condition: tuple[str, Any] | None = None) -> Dimension:
    match entry:
        case [*choices] | {"choices": [*choices]} | {"sweep": [*choices]} if (
            choices
            and not any(isinstance(choice, list | dict) for choice in choices)
            and (isinstance(entry, list) or len(entry) == 1)
        ):
            swept = isinstance(entry, dict) and "sweep" in entry
            return Dimension(key, tuple(choices), condition, swept)
    try:
        return Dimension(key, Range.model_validate(entry), condition)
    except ValidationError as error:
        first = error.errors()[0]
        cause = " ".join([*map(str, first["loc"][:1]), first["msg"].removeprefix("Value error, ")])
        raise DistdiffError(
            f"In the search space, {key} must be a list of choices, {{sweep: choices}}, "
            f"{{low, high}} with an optional step or log, or {{by, cases}} ({cause})."
        ) from None


def _case(name: Any) -> Any:
    """A stored search has turned the names of its cases into text."""
    if not isinstance(name, str):
        return name
    with suppress(ValueError):
        return None if name == "None" else json.loads(name)
    return name


def _entries(tree: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Both `model.dropout: ...` and `model: {dropout: ...}`."""
    for key, entry in tree.items():
        if (key in Config.model_fields or key == "model.options") and isinstance(entry, dict):
            yield from _entries({f"{key}.{name}": inner for name, inner in entry.items()})
        else:
            yield str(key), entry


def _portfolio(members: Any) -> tuple[Settings, ...]:
    if not (isinstance(members, list) and all(isinstance(one, dict) for one in members)):
        raise DistdiffError(
            "In the search space, portfolio must be a list of settings, such as "
            "[{data.context: 512}, {model.width: 32}]."
        )
    return tuple(dict(_entries(member)) for member in members)


@dataclass(frozen=True)
class Space:
    entries: dict[str, Any]
    """As written."""
    dimensions: tuple[Dimension, ...]
    portfolio: tuple[Settings, ...] = ()
    """Whole recipes that are trained first, in this order."""

    @classmethod
    def of(cls, tree: Mapping[str, Any]) -> Self:
        entries, dimensions = dict(_entries(tree)), []
        portfolio = _portfolio(entries.pop("portfolio", []))
        for key in (*entries, *(key for member in portfolio for key in member)):
            check_key(key)
            if key.startswith(_FIXED):
                raise DistdiffError(f"{key} cannot be searched: trials would not be comparable.")
        for key, entry in entries.items():
            if (
                isinstance(entry, dict)
                and set(entry) == {"by", "cases"}
                and isinstance(entry["cases"], dict)
            ):
                check_key(str(entry["by"]))
                cases = [(_case(name), inner) for name, inner in entry["cases"].items()]
                dimensions += [_dimension(key, e, (entry["by"], c)) for c, e in cases]
            else:
                dimensions.append(_dimension(key, entry))
        conditional = {d.key for d in dimensions if d.condition}
        if any(d.condition and d.condition[0] in conditional for d in dimensions):
            raise DistdiffError("In the search space, `by` cannot name a conditional setting.")
        dimensions.sort(key=lambda dimension: dimension.condition is not None)
        return cls(entries, tuple(dimensions), portfolio)

    @classmethod
    def read(cls, name: str) -> Self:
        space = cls.of(read_yaml(named_or_own("search space", "search_spaces", name)))
        if not space.extremes():
            raise DistdiffError(f"The search space {name} is empty.")
        return space

    def without(self, fixed: Settings) -> Self:
        """Take these settings out of the space, and any recipes for another network or prior."""

        def rest(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {key: entry for key, entry in entries.items() if key not in fixed}

        chosen = [key for key in ("model.network", "model.prior") if key in fixed]
        members = [
            rest(member)
            for member in self.portfolio
            if all(member.get(key, fixed[key]) == fixed[key] for key in chosen)
        ]
        return self.of(rest(self.entries) | {"portfolio": members})

    def extremes(self) -> list[Settings]:
        """Each dimension's, and the portfolio's members."""
        return [*(point for one in self.dimensions for point in one.extremes()), *self.portfolio]

    def check(self, base: Config) -> None:
        for point in self.extremes():
            try:
                changed(base, point)
            except DistdiffError as error:
                raise DistdiffError(f"The search space is not valid. {error}") from None

    def sweep(self, fixed: Settings) -> list[Settings]:
        """The swept dimensions take turns. A condition that is not searched must hold as it is."""
        each = (
            one.extremes()
            for one in self.dimensions
            if one.swept
            and (not one.condition or one.condition[0] in self.entries or one.applies(fixed))
        )
        return [point for turn in zip_longest(*each) for point in turn if point]

    def fill(self, base: Config, choose: Callable[[Dimension], Any]) -> Settings:
        """One point of the space: a value for each dimension that applies."""
        fixed = settings_of(base)
        chosen: Settings = {}
        for dimension in self.dimensions:
            if dimension.applies(fixed | chosen):
                chosen[dimension.key] = choose(dimension)
        return chosen
