"""Public holidays on the steps of a panel."""

import numpy as np

from distdiff.data.panel import Panel
from distdiff.errors import DistdiffError, unknown, warn


def _dates(place: str, years: range) -> np.ndarray:
    import holidays

    regions = holidays.list_supported_countries()
    country, _, region = place.partition("-")
    country = country.upper()
    spelt = {name.upper(): name for name in regions.get(country, ())}
    try:
        dates = holidays.country_holidays(country, spelt.get(region.upper(), region) or None, years)
    except NotImplementedError:
        choices = [f"{country}-{one}" for one in spelt.values()]
        choices = choices or list(holidays.list_supported_countries(include_aliases=False))
        raise unknown("country or region of holidays", place, choices) from None
    if lacking := sorted(set(years) - {date.year for date in dates}):
        span = (
            f"{lacking[0]}" if len(lacking) == 1 else f"{len(lacking)} years from {lacking[0]} on"
        )
        warn(f"No holidays of {place} are known for {span}, so those days count as ordinary.")
    return np.array(sorted(dates), dtype="M8[D]")


def holidays_in(
    place: str, panel: Panel, series: np.ndarray, positions: np.ndarray, ending: bool
) -> np.ndarray:
    """How many fall into each step, which its first day names or if `ending` its last.

    A step of a day or less has those of its day.
    """
    if panel.calendar.unit == "count":
        raise DistdiffError("Holidays need dates, but the rows of this data are only counted.")
    days, ends = (
        panel.times(series, positions + ahead - ending).tz_localize(None).to_numpy().astype("M8[D]")
        + int(ending)
        for ahead in (0, 1)
    )
    ends = (
        days + 1 if panel.calendar.unit in ("slots", "business_day") else np.maximum(ends, days + 1)
    )
    free = _dates(place, range(days.min().item().year, (ends.max() - 1).item().year + 1))
    return np.searchsorted(free, ends) - np.searchsorted(free, days)
