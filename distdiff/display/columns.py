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
    "corrected_mse": "Corrected MSE",
    "control_mse": "Control's MSE",
    "mse_early": "MSE, stopped",
    "mse_full": "MSE, full",
    "control_t_delta": "Control's t_δ",
    "control_gain": "Control's gain",
    "corrected_mse_early": "Corrected MSE, stopped",
    "corrected_mse_full": "Corrected MSE, full",
    "drift_low": "Drift, at least",
    "drift_high": "Drift, at most",
    "drifts": "Clear in",
    "normalised_crps": "Normalised CRPS",
    "forecast_seconds": "Seconds a forecast",
    "crps_sum": "CRPS-sum",
    "pilot_mse": "MSE on pilot windows",
}
_SHARES = ("coverage_", "steps_saved", "gain", "drift", "noise", "control_gain")
_COUNTS = (
    "t_delta",
    "control_t_delta",
    "windows",
    "stride",
    "samples",
    "training_steps",
    "network_calls",
)


def title(name: str, side: object = "") -> str:
    bare = name.removesuffix(QUOTED)
    text = _TITLES.get(bare) or bare[0].upper() + bare[1:].replace("_", " ")
    return f"{text} {side}".strip() + " (quoted)" * (bare != name)


def spell(name: str, value: float) -> str:
    if name == "mae_rise":
        return f"{value:+.1%}"
    if "wql" in name.lower():
        return f"{value:.4f}"
    if name == "drifts":
        return f"{value:.0%}"
    if name.startswith("above_"):
        return f"{value:.2%}"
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
