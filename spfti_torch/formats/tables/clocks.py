"""Converting times of day and dates, as loggers and spreadsheets write them, to seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from ...core.arrays import Array

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{8}(?=T)"
    rf"|\d\d?[- ]{_MONTH}[- ]\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME = (
    r"(?P<hour>\d{1,4}(?=:)|(?<=T)\d\d):?(?P<minute>[0-5]\d)(?::?(?P<second>[0-5]\d|60))?"
    r"(?:[.,:](?P<fraction>\d{1,24}))?(?:[\s_]?(?P<half>[ap])\.?m\.?)?"
    r"(?:[ _]?(?P<zone>Z|UTC|GMT|[+-]\d\d:?\d\d|(?<=\d)[+-]\d\d))?"
)
_CLOCK = re.compile(rf"(?=.)(?:(?P<date>{_DATE})(?:T|,?[\s_]{{1,3}}|$))?(?:{_TIME})?", re.I)
_INNER_BLANK = re.compile(r"(?<=[-/.]\d\d) (?=\d\d?:\d)|(?<=[-/.]\d{4}) (?=\d\d?:\d)| (?=[AP]M\b)")
_HOUR, _DAY = 3600, 86_400
# Up to this many backward jumps mean that the clock was set back. More mean that rows were sorted.
_MOST_SETBACKS = 2


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell) is not None


def glued(line: str) -> str:
    """Replace blanks inside timestamps by `_`, so that splitting on blanks keeps them whole."""
    return _INNER_BLANK.sub("_", line)


def seconds(cells: Sequence[str]) -> Array:
    """Parse timestamps to seconds since 1970, or since the first midnight if the date is unclear.

    Raises:
        ValueError: The cells do not tell the rows' times. The message ends "the column …".

    >>> seconds(["11:59:59 PM", "12:00:01.5 AM"]).tolist()
    [86399.0, 86401.5]
    """
    dates: dict[str | None, int] = {}
    times, which, period, zoned = np.empty(len(cells)), np.empty(len(cells), int), _DAY, False
    for row, cell in enumerate(cells):
        if (found := _CLOCK.fullmatch(cell)) is None:
            raise ValueError(f"has {cell!r:.40}, which is no time")
        day, hour, minute, second, fraction, half, zone = found.groups()
        hours = int(hour or 0) if half is None else int(hour) % 12 + 12 * (half in "pP")
        whole = _HOUR * hours + 60 * int(minute or 0) + int(second or 0)
        if fraction and second is None:  # Excel shortens a time to minutes and seconds.
            whole, period = whole // 60, _HOUR
        if zone and zone[0] in "+-":
            whole -= int(zone[0] + "60") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
        times[row], zoned = whole + float(f"0.{fraction or 0}"), bool(zone)
        which[row] = dates.setdefault(day, len(dates))
    if None not in dates:
        times += _DAY * _days([str(day) for day in dates])[which]
    elif len(dates) > 1:
        raise ValueError("has a date in only some rows")
    elif (np.diff(times) < 0).any() and times.max() <= period:
        times = np.unwrap(times, period=period)
    setbacks = -np.diff(times)[np.diff(times) < 0]
    # With dates, the only ambiguous backward jump is the end of summer time.
    ambiguous = None in dates or (not zoned and (setbacks <= _HOUR).all())
    is_sorted = len(setbacks) > _MOST_SETBACKS and (None not in dates or np.ptp(times) < period / 2)
    if len(setbacks) and ambiguous and not is_sorted:
        raise ValueError(f"goes back at {cells[int(np.argmax(np.diff(times) < 0)) + 1]}")
    if not np.ptp(times):
        raise ValueError("never changes")
    return times if len(setbacks) else _between_ticks(times)


def _days(dates: list[str]) -> Array:
    """Parse dates to day numbers, in the order of day, month and year with the shortest span."""
    parts = [re.findall(r"\d+|[a-z]{3}(?=[a-z]*\W)", day.lower()) for day in dates]
    parts = [[p[0][:4], p[0][4:6], p[0][6:]] if len(p) == 1 else p for p in parts]
    readings = []
    for order in ("dmy", "mdy", "ymd"):
        with suppress(ValueError):
            readings.append([_day(**dict(zip(order, three, strict=True))) for three in parts])
    if not readings:
        raise ValueError("has dates that are not in the calendar")
    days = np.array(min(readings, key=np.ptp))
    return np.asarray(days - days.min() * any(other != readings[0] for other in readings))


def _day(y: str, m: str, d: str) -> int:
    month = _MONTHS.index(m) + 1 if m in _MONTHS else int(m)
    return (date(int(y) + 2000 * (len(y) <= 2), month, int(d)) - date(1970, 1, 1)).days


def _between_ticks(times: Array) -> Array:
    """Spread the rows that share one tick of a coarse clock evenly, at the highest rate seen."""
    ticks, first, which, counts = np.unique(
        times, return_index=True, return_inverse=True, return_counts=True
    )
    place = np.arange(len(times)) - first[which]
    place[: counts[0]] += max(counts.max() - counts[0], 0)  # The scan began within the first tick.
    return np.asarray(times + np.diff(ticks).min() * place / counts.max())
