"""The slots of a week in which data occurs, such as working hours, and how they are written."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

MINUTE = 60_000_000  # times are counted in microseconds
DAY = 1440 * MINUTE
DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_PART = re.compile(r"([A-Za-z,-]+)(?:\s+([\d:,\s-]+))?")


def _days(text: str) -> Iterator[int]:
    for run in text.title().split(","):
        first, _, last = run.partition("-")
        start, end = DAYS.index(first), DAYS.index(last or first)
        yield from ((start + step) % 7 for step in range((end - start) % 7 + 1))


def _clock_times(text: str, step: int) -> Iterator[int]:
    for run in text.split(","):
        times = [int(h) * 60 + int(m) for h, m in (t.split(":") for t in run.strip().split("-"))]
        if not 0 <= times[0] <= times[-1] < 1440:
            raise ValueError(run)
        yield from range(times[0] * MINUTE, times[-1] * MINUTE + 1, step)


def parse_slots(text: str, step: int) -> tuple[int, ...]:
    """`Mon-Fri 09:00-16:00; Sat 09:00-12:00` as times since Monday began. Raises ValueError."""
    slots = set()
    for part in text.split(";"):
        if not (found := _PART.fullmatch(part.strip())):
            raise ValueError(part)
        times = list(_clock_times(found[2], step) if found[2] else range(0, DAY, step))
        slots |= {day * DAY + time for day in _days(found[1]) for time in times}
    return tuple(sorted(slots))


def _runs(values: Sequence[int], step: int, spell: Callable[[int], str]) -> str:
    runs = groupby(enumerate(values), key=lambda pair: pair[1] - pair[0] * step)
    ends = ([value for _, value in run] for _, run in runs)
    return ",".join("-".join(dict.fromkeys(map(spell, (run[0], run[-1])))) for run in ends)


def spell_slots(slots: Sequence[int], step: int) -> str:
    """The inverse of `parse_slots`."""
    alike: dict[tuple[int, ...], list[int]] = {}
    for day, own in groupby(slots, key=lambda slot: slot // DAY):
        alike.setdefault(tuple(slot % DAY for slot in own), []).append(day)

    def part(times: tuple[int, ...], days: list[int]) -> str:
        clock = _runs(times, step, lambda t: "{:02}:{:02}".format(*divmod(t // MINUTE, 60)))
        whole = times == tuple(range(0, DAY, step))
        return _runs(days, 1, DAYS.__getitem__) + ("" if whole else f" {clock}")

    return "; ".join(part(times, days) for times, days in alike.items())
