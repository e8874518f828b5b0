"""Members with weights: the one way in which forecasts are combined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from distdiff.config import Config
from distdiff.config.loading import OPTIONS, settings_of
from distdiff.methods.simple import Ridge, Simple
from distdiff.model.member import Member
from distdiff.networks.quantiles import Marginals
from distdiff.settings import Settings

PRETRAINED_EVIDENCE = 10.0


def own_settings(own: Config, model: Config) -> Settings:
    """Find what a network must keep of its config, as a member of a model with another."""
    theirs, sections = settings_of(model), ("data.", "model.", "diffusion.", "training.")
    ours = {key: value for key, value in settings_of(own).items() if key.startswith(sections)}
    return {k: v for k, v in ours.items() if v != theirs.get(k) or k.startswith(OPTIONS)}


AnyMember = Member | Simple


@dataclass(frozen=True)
class Ensemble:
    members: tuple[AnyMember, ...]
    weights: tuple[float, ...] = (1.0,)

    @property
    def networks(self) -> list[Member]:
        return [member for member in self.members if isinstance(member, Member)]

    @property
    def first(self) -> Member:
        """The network that gives t_δ, and that the paper's samplers run."""
        return self.networks[0]

    @property
    def path_model(self) -> Member:
        """The network that gives calibrated paths their shape: the one that knows most of it."""
        return max(
            self.networks, key=lambda n: (n.method.mixes_series, n.method.recipe.adapts_paths)
        )

    @property
    def evidence(self) -> float:
        return max((network.evidence for network in self.networks), default=0.0)

    @property
    def pretrained(self) -> Member | None:
        """The network that brings the most evidence of its own, if any brings some."""
        return max(self.networks, key=lambda network: network.evidence) if self.evidence else None

    @property
    def only_pretrained(self) -> bool:
        """Then an update would have no network to train."""
        return all(network.evidence for network in self.networks)

    @property
    def reach(self) -> int:
        """The longest horizon that every member forecasts in one call."""
        ridges = [len(member.weight) for member in self.members if isinstance(member, Ridge)]
        return min([network.method.recipe.reach for network in self.networks] + ridges)

    def combine(self, forecast_of: Callable[[Any], Marginals]) -> Marginals:
        """Average the members' centres by their weights, and the offsets of those with any."""
        pairs = list(zip(self.weights, map(forecast_of, self.members), strict=True))
        centres = [weight * forecast.centre for weight, forecast in pairs]
        spread = [(weight, one.offsets) for weight, one in pairs if one.offsets is not None]
        total = sum(weight for weight, _ in spread)
        offsets = [own * (weight / total if total else 1 / len(spread)) for weight, own in spread]
        return Marginals(sum(centres[1:], centres[0]), sum(offsets[1:], offsets[0]))

    def joined(self, other: "AnyMember | Ensemble", share: float) -> Self:
        """Add more members, which take that share of the weight.

        Members without weight leave, except for a last network, which gives the spread.
        """
        other = other if isinstance(other, Ensemble) else Ensemble((other,))
        weights: dict[AnyMember, float] = {}
        for part, factor in (self, 1 - share), (other, share):
            for member, weight in zip(part.members, part.weights, strict=True):
                weights[member] = weights.get(member, 0) + factor * weight
        kept = [pair for pair in weights.items() if pair[1]]
        if not any(isinstance(one, Member) for one, _ in kept):
            kept.insert(0, (type(self)(tuple(weights)).first, 0.0))
        return type(self)(*zip(*kept, strict=True))

    def without(self, member: AnyMember) -> tuple[Self, float]:
        """The others, and the share that it had."""
        weights = dict(zip(self.members, self.weights, strict=True))
        share = weights.pop(member)
        return type(self)(tuple(weights), tuple(w / (1 - share) for w in weights.values())), share

    def apart(self) -> list[Self]:
        """Split one run's ensemble into what it trained, and any prior that it started as."""
        if not (untouched := self.pretrained) or self.only_pretrained:
            return [self]
        return [self.without(untouched)[0], type(self)((untouched,))]

    def in_order_of(self, members: Sequence[AnyMember]) -> Self:
        weights = dict(zip(self.members, self.weights, strict=True))
        ordered = tuple(sorted(weights, key=members.index))
        return type(self)(ordered, tuple(weights[member] for member in ordered))

    def replacing(self, old: AnyMember, new: AnyMember) -> Self:
        return replace(self, members=tuple(new if one is old else one for one in self.members))
