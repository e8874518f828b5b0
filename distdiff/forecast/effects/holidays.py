"""Public holidays on the steps of a panel."""

import numpy as np
import pandas as pd

from distdiff.data.batch import MOST_NAMES
from distdiff.data.panel import Panel, ranges
from distdiff.errors import DistdiffError, option, unknown, warn


def _dates(place: str, years: range) -> tuple[np.ndarray, np.ndarray]:
    """List the holidays in order, with a number for the name of each.

    The rarest names share one.
    """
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


def zone_of_dates(place: str, panel: Panel) -> str | None:
    """The time zone whose dates the holidays fall on, or None for the data's own clock.

    Times without a zone are local already, and a step of days that begins at midnight is a date.
    """
    starts, country = panel.starts, place.partition("-")[0].upper()
    if getattr(starts, "tz", None) is None or panel.guessed_zone:
        return None
    if panel.calendar.unit not in ("elapsed", "slots") and starts.is_normalized:
        return None
    import holidays
    from babel.core import get_global

    if country in holidays.list_supported_countries():
        country = holidays.country_holidays(country).country  # `UK` and `DEU` are aliases
    zones = get_global("territory_zones").get(country, ())
    year = pd.date_range(starts.max(), periods=13, freq="30D").tz_convert("UTC")
    clocks = {tuple(year.tz_convert(zone).tz_localize(None)) for zone in zones}
    if len(clocks) == 1:
        return str(zones[0])
    if clocks and year.tz_convert(starts.tz).tz_localize(None).equals(year.tz_localize(None)):
        raise DistdiffError(
            f"The times are in UTC, but holidays fall on local dates, and {country} has several "
            f"time zones. Name yours with {option('reading.timezone')}, such as {zones[0]}. The "
            "table itself must then mark its times as UTC, as in 2024-03-01T06:00Z."
        )
    return None


def holidays_in(
    place: str,
    panel: Panel,
    series: np.ndarray,
    lengths: np.ndarray,
    ending: bool,
    zone: str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """How many fall into each of these series' first steps, and the number of the first one's name.

    A step is named by its first day, or if `ending` its last. One of a day or less has its day's.
    """
    if panel.calendar.unit == "count":
        raise DistdiffError("Holidays need dates, but the rows of this data are only counted.")
    series, positions = series.repeat(lengths), ranges(0 * lengths, lengths)

    def dates(ahead: int) -> np.ndarray:
        times = panel.times(series, positions + ahead - ending)
        times = times.tz_convert(zone) if zone and times.tz else times
        return np.asarray(times.tz_localize(None).to_numpy().astype("M8[D]") + int(ending))

    days, ends = dates(0), dates(1)
    ends = (
        days + 1 if panel.calendar.unit in ("slots", "business_day") else np.maximum(ends, days + 1)
    )
    free, names = _dates(place, range(days.min().item().year, (ends.max() - 1).item().year + 1))
    first = np.searchsorted(free, days)
    counts = np.searchsorted(free, ends) - first
    return counts, np.append(names, 0)[first] * (counts > 0)
