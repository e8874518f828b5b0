"""Tables of the parts that a setting can name: distdiff's own, and those that users register."""

from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar

from distdiff.errors import DistdiffError, cli_or_python, unknown

Part = TypeVar("Part")


@dataclass(frozen=True)
class Named(Generic[Part]):
    setting: str
    built_in: dict[str, Part]
    plugged_in: dict[str, Part] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Part:
        if name in self.plugged_in:
            return self.plugged_in[name]
        if name in self.built_in:
            return self.built_in[name]
        remedy = cli_or_python("add --plugin FILE, with the file", "first import the module")
        raise DistdiffError(
            f"{unknown(self.setting, name, self.built_in | self.plugged_in)} If it comes from a "
            f"plugin, {remedy} that registers it."
        )


def application(name: str) -> Any:
    """Find a part of the forecasting application, such as `reading:read_panel`.

    This is the core's only way into `distdiff.forecast`, which is imported when a run first needs
    the prior, a user's file or holidays.
    """
    return resolve_name(f"distdiff.forecast.{name}")
