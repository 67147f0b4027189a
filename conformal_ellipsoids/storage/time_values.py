"""The parts of times, durations, time zones and calendar steps."""

from __future__ import annotations

from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from dateutil import relativedelta, tz

from ..arguments import Array


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the type and the parts of a value, or None if it is not of this family."""
    if value is pd.NaT:
        return "no_time", {}
    if isinstance(value, pd.DatetimeIndex):
        return "times", {"since_epoch": value.asi8, "unit": value.unit, "zone": value.tz, "name": value.name}
    if isinstance(value, pd.PeriodIndex):
        return "periods", {"ordinals": value.asi8, "freq": value.freqstr, "name": value.name}
    if isinstance(value, pd.Timestamp | pd.Period):
        return "time", {"index": pd.Index([value])}
    if isinstance(value, datetime) and value.tzinfo is not None:
        return "zoned_datetime", {"utc": value.astimezone(UTC).replace(tzinfo=None), "zone": value.tzinfo}
    if isinstance(value, datetime):
        return "datetime", {"day": value.date(), "clock": value.time()}
    if isinstance(value, date):
        return "date", {"text": value.isoformat()}
    if isinstance(value, time):
        return "clock", {"text": value.replace(tzinfo=None).isoformat(), "zone": value.tzinfo, "fold": value.fold}
    if isinstance(value, pd.Timedelta):
        return "duration", {"length": value.to_timedelta64()}
    if isinstance(value, timedelta):
        return "timedelta", {"days": value.days, "seconds": value.seconds, "microseconds": value.microseconds}
    if isinstance(value, tzinfo):
        return _zone_parts(value)
    if isinstance(value, pd.offsets.BaseOffset) and _is_pandas_offset(type(value)):
        options = value.kwds | {"normalize": value.normalize}
        return "offset", {"kind": type(value).__name__, "n": value.n, "options": options}
    if isinstance(value, np.busdaycalendar):
        return "calendar", {"weekmask": value.weekmask, "holidays": value.holidays}
    if isinstance(value, relativedelta.weekday):
        return "weekday", {"weekday": value.weekday, "n": value.n}
    return None


def _is_pandas_offset(kind: type) -> bool:
    return getattr(pd.offsets, kind.__name__, None) is kind


def _zone_parts(zone: Any) -> tuple[str, dict[str, Any]] | None:
    """A zone keeps its library, since pandas does not always take two libraries' zones for the same."""
    library = type(zone).__module__.partition(".")[0]
    if isinstance(zone, ZoneInfo) and zone.key is not None:
        return "zone", {"library": "zoneinfo", "name": zone.key}
    if library == "pytz" and zone.zone is not None:
        return "zone", {"library": "pytz", "name": zone.zone}
    if isinstance(zone, tz.tzfile):
        path = str(zone._filename)
        return "zone", {"library": "dateutil", "name": path.rpartition("zoneinfo/")[2]}
    if isinstance(zone, tz.tzlocal):
        return "zone", {"library": "dateutil", "name": None}
    if (shift := zone.utcoffset(None)) is not None:
        return "fixed_zone", {"library": library, "seconds": shift.total_seconds()}
    return None


def _zone(library: str, name: str | None) -> tzinfo:
    if name is None:
        return tz.tzlocal()
    if library == "dateutil" and (zone := tz.gettz(name)) is not None:
        return zone
    if library == "pytz" and (pytz := _pytz()) is not None:
        return pytz.timezone(name)
    return ZoneInfo(name)


def _fixed_zone(library: str, seconds: float) -> tzinfo:
    if library == "dateutil":
        return tz.tzoffset(None, seconds) if seconds else tz.tzutc()
    if library == "pytz" and (pytz := _pytz()) is not None:
        return pytz.FixedOffset(int(seconds / 60))
    return timezone(timedelta(seconds=seconds))


def _pytz() -> Any:
    """Return the module, or None: pandas 2 installs it, and pandas 3 does not."""
    try:
        import pytz
    except ImportError:
        return None
    return pytz


def _times(since_epoch: Array, unit: str, zone: Any, name: Any) -> pd.Index:
    """Before version 3 a zone was its name, or its seconds east of Greenwich."""
    times = pd.DatetimeIndex(since_epoch.view(f"M8[{unit}]"), name=name)
    if zone is None:
        return times
    if isinstance(zone, float):
        zone = timezone(timedelta(seconds=zone))
    return times.tz_localize("UTC").tz_convert(zone)


def _offset(kind: str, n: int, options: dict[str, Any]) -> Any:
    offset = getattr(pd.offsets, kind)
    if not issubclass(offset, pd.offsets.BaseOffset):
        raise ValueError(f"{kind} is no time step")
    for name in {"start", "end"}.intersection(options):
        # Before version 3, business hours were text.
        options[name] = [time.fromisoformat(str(hour)) for hour in options[name]]
    return offset(n, **options)


BUILDERS: dict[str, Any] = {
    "no_time": lambda: pd.NaT,
    "times": _times,
    "periods": lambda ordinals, freq, name: pd.PeriodIndex.from_ordinals(ordinals, freq=freq, name=name),
    "time": lambda index: index[0],
    "datetime": lambda day, clock: datetime.combine(day, clock),
    "zoned_datetime": lambda utc, zone: utc.replace(tzinfo=UTC).astimezone(zone),
    "date": lambda text: date.fromisoformat(text),
    "clock": lambda text, zone, fold: time.fromisoformat(text).replace(tzinfo=zone, fold=fold),
    "duration": lambda length: pd.Timedelta(length),
    "timedelta": timedelta,
    "zone": _zone,
    "fixed_zone": _fixed_zone,
    "offset": _offset,
    "calendar": lambda weekmask, holidays: np.busdaycalendar(weekmask.tolist(), holidays),
    "weekday": relativedelta.weekday,
}
