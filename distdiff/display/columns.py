"""How a result's columns are headed and its numbers spelt."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

QUOTED = "_quoted"
_TITLES = {
    **{name: name.upper() for name in ("mse", "mae", "crps", "mase", "wql", "sql")},
    **{name: name for name in ("p", "t", "T")},
    "dataset": "Data set",
    "coverage_50": "50% holds",
    "coverage_80": "80% holds",
    "coverage_90": "90% holds",
    "width_90": "Width of 90%",
    "mae_rise": "MAE without it",
    "t_delta": "t_δ",
    "sampling_steps": "M",
    "candidate_mse": "Candidate MSE",
    "pilot_mse": "MSE on pilot windows",
}
_SHARES = ("coverage_", "steps_saved")
_COUNTS = ("t_delta", "windows", "stride", "samples", "training_steps", "network_calls")


def title(name: str, side: object = "") -> str:
    bare = name.removesuffix(QUOTED)
    text = _TITLES.get(bare) or bare[0].upper() + bare[1:].replace("_", " ")
    return f"{text} {side}".strip() + " (quoted)" * (bare != name)


def spell(name: str, value: float) -> str:
    if name == "mae_rise":
        return f"{value:+.1%}"
    if "wql" in name.lower():
        return f"{value:.4f}"
    if name.startswith(_SHARES):
        return f"{value:.1%}"
    if name.startswith(_COUNTS) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}" if "seconds" in name else f"{value:.3f}"


def spelt(records: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """Rows of text under their headings."""

    def cell(name: str, value: Any) -> str:
        return value if isinstance(value, str) else "" if math.isnan(value) else spell(name, value)

    return [
        list(map(title, records[0])),
        *([cell(*pair) for pair in one.items()] for one in records),
    ]
