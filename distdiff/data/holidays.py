"""Public holidays on the steps of a panel."""

import numpy as np
import pandas as pd

from distdiff.data.batch import MOST_NAMES
from distdiff.data.panel import Panel, ranges
from distdiff.errors import DistdiffError, unknown, warn


def _dates(place: str, years: range) -> tuple[np.ndarray, np.ndarray]:
    """In order, and a number for the name of each. The rarest names share one."""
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
    names = pd.Series([dates[date] for date in sorted(dates)], dtype=object)
    numbers = names.value_counts().index.get_indexer(names) + 1
    return np.array(sorted(dates), dtype="M8[D]"), numbers.clip(max=MOST_NAMES)


def holidays_in(
    place: str, panel: Panel, series: np.ndarray, lengths: np.ndarray, ending: bool
) -> tuple[np.ndarray, np.ndarray]:
    """How many fall into each of these series' first steps, and the number of the first one's name.

    A step is named by its first day, or if `ending` its last. One of a day or less has its day's.
    """
    if panel.calendar.unit == "count":
        raise DistdiffError("Holidays need dates, but the rows of this data are only counted.")
    series, positions = series.repeat(lengths), ranges(0 * lengths, lengths)
    days, ends = (
        panel.times(series, positions + ahead - ending).tz_localize(None).to_numpy().astype("M8[D]")
        + int(ending)
        for ahead in (0, 1)
    )
    ends = (
        days + 1 if panel.calendar.unit in ("slots", "business_day") else np.maximum(ends, days + 1)
    )
    free, names = _dates(place, range(days.min().item().year, (ends.max() - 1).item().year + 1))
    first = np.searchsorted(free, days)
    counts = np.searchsorted(free, ends) - first
    return counts, np.append(names, 0)[first] * (counts > 0)
