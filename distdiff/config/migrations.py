"""What files of older formats mean by the settings that they lack."""

from collections.abc import Mapping
from typing import Any

Settings = dict[str, Any]

ADDED_AFTER: dict[int, Settings] = {
    1: {
        "data.longest_context": 192,
        "data.seasons": None,
        "data.split": "lengths",
        "data.follow_clock": False,
        "data.guard": False,
        "reading.skip_bad_times": True,
        "reading.rules": 1,
        **{f"reading.{key}": None for key in ("header_row", "layout", "time_format", "holidays")},
        **{f"reading.{key}": None for key in ("aggregate", "fill")},
        **{f"reading.{key}": [] for key in ("known", "observed", "static")},
        "model.prior": "none",
        "model.covariate_dropout": 0.2,
        "model.joint": False,
        "model.network": "patch",
        "model.weekly": False,
        "training.batch_windows": None,
        "training.longest_epoch": 400,
        "training.scale": 1,
        "training.clip_norm": None,
        "training.refit": False,
        "evaluation.mean": "centre",
    },
}
"""For each format version, the value that it implied for every key that came later."""


def migrated(settings: Mapping[str, Any], version: int) -> Settings:
    """Flat settings of that version, in today's terms."""
    implied: Settings = {}
    for older in sorted(ADDED_AFTER, reverse=True):
        if older >= version:
            implied |= ADDED_AFTER[older]
    return implied | dict(settings)
