"""Members with weights: the one way in which forecasts are combined."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from distdiff.config import Config, resolved
from distdiff.config.loading import OPTIONS, settings_of
from distdiff.data.batch import Batch
from distdiff.methods.base import Method
from distdiff.methods.inference import Inference
from distdiff.methods.simple import Ridge, Simple
from distdiff.networks.quantiles import Marginals
from distdiff.settings import Settings

PRETRAINED_EVIDENCE = 10.0


@dataclass(frozen=True, eq=False)
class Network:
    """A method as training left it."""

    method: Method
    t_delta: int
    steps: int
    """The optimiser steps that it has taken on this data. An update takes a share of that."""
    settings: Settings = field(default_factory=dict)
    """Where its config differs from that of the model that it belongs to."""
    evidence: float = 0.0
    """What its record on other data is worth, as a number of validation outcomes. Validation moves
    its weight and its intervals only as far as its own outcomes outnumber these."""

    def inference(self, config: Config) -> Inference:
        return Inference(self.method, resolved(config, self.settings))

    def forecast(self, batch: Batch, config: Config) -> Marginals:
        return self.inference(config).marginals(batch)


def own_settings(own: Config, model: Config) -> Settings:
    """What a network keeps of its config, as a member of a model with another."""
    ours, theirs, kept = (
        settings_of(own),
        settings_of(model),
        ("data.", "model.", "diffusion.", "training."),
    )
    return {
        k: v
        for k, v in ours.items()
        if k.startswith(kept) and (v != theirs.get(k) or k.startswith(OPTIONS))
    }


Member = Network | Simple


@dataclass(frozen=True)
class Ensemble:
    members: tuple[Member, ...]
    weights: tuple[float, ...] = (1.0,)

    @property
    def networks(self) -> list[Network]:
        return [member for member in self.members if isinstance(member, Network)]

    @property
    def first(self) -> Network:
        """The network that gives t_δ, and that the paper's samplers run."""
        return self.networks[0]

    @property
    def shaper(self) -> Network:
        """The network that gives calibrated paths their shape: the one that knows most of it."""
        return max(
            self.networks, key=lambda n: (n.method.mixes_series, n.method.recipe.adapts_paths)
        )

    @property
    def evidence(self) -> float:
        return max((network.evidence for network in self.networks), default=0.0)

    @property
    def pretrained(self) -> Network | None:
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

    def context(self, config: Config, longest: int) -> int:
        """The steps that the members need, of series that have at most `longest`."""
        return max(
            network.method.recipe_type(network.inference(config).config).context_within(longest)
            for network in self.networks
        )

    def flops_per_row(self, config: Config) -> int:
        """What a forecast of one series costs. The simple members add next to nothing."""
        return sum(network.inference(config).flops_per_row for network in self.networks)

    def combine(self, forecasts: Sequence[Marginals]) -> Marginals:
        """The weighted mean of all centres, and that of the offsets of those that have any."""
        pairs = list(zip(self.weights, forecasts, strict=True))
        centres = [weight * forecast.centre for weight, forecast in pairs]
        spread = [(weight, one.offsets) for weight, one in pairs if one.offsets is not None]
        total = sum(weight for weight, _ in spread)
        offsets = [own * (weight / total if total else 1 / len(spread)) for weight, own in spread]
        return Marginals(sum(centres[1:], centres[0]), sum(offsets[1:], offsets[0]))

    def joined(self, other: "Member | Ensemble", share: float) -> Self:
        """With more members, which take that share of the weight.

        Members without weight leave, except for a last network, which gives the spread.
        """
        other = other if isinstance(other, Ensemble) else Ensemble((other,))
        weights: dict[Member, float] = {}
        for part, factor in (self, 1 - share), (other, share):
            for member, weight in zip(part.members, part.weights, strict=True):
                weights[member] = weights.get(member, 0) + factor * weight
        kept = [pair for pair in weights.items() if pair[1]]
        if not any(isinstance(one, Network) for one, _ in kept):
            kept.insert(0, (type(self)(tuple(weights)).first, 0.0))
        return type(self)(*zip(*kept, strict=True))

    def without(self, member: Member) -> tuple[Self, float]:
        """The others, and the share that it had."""
        weights = dict(zip(self.members, self.weights, strict=True))
        share = weights.pop(member)
        return type(self)(tuple(weights), tuple(w / (1 - share) for w in weights.values())), share

    def apart(self) -> list[Self]:
        """Of one run: what it trained, and the pretrained network that it started as, if any."""
        if not (untouched := self.pretrained) or self.only_pretrained:
            return [self]
        return [self.without(untouched)[0], type(self)((untouched,))]

    def in_order_of(self, members: Sequence[Member]) -> Self:
        pairs = sorted(
            zip(self.members, self.weights, strict=True), key=lambda p: members.index(p[0])
        )
        return type(self)(*zip(*pairs, strict=True))

    def replacing(self, old: Member, new: Member) -> Self:
        return replace(self, members=tuple(new if one is old else one for one in self.members))
