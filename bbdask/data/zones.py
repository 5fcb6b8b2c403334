"""Time zones. A column holds UTC instants, and its `Field.zone` names the clock to read them by."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.errors import InputError

#: The zone of times with several offsets, or with a zone that has no name. They are instants,
#: which can be subtracted and ordered, but have no hour or date until they are given a zone.
UNKNOWN_ZONE = "unknown"
_UNKNOWN = timezone(timedelta(0), UNKNOWN_ZONE)


def zone_name(zone: tzinfo | None) -> str | None:
    """An IANA name or an offset such as "+02:00", for a zone from any library."""
    if zone is None:
        return None
    offset = zone.utcoffset(None)
    if offset is not None:
        whole_minutes = not offset % timedelta(minutes=1)
        return pa.timestamp("s", timezone(offset)).tz if whole_minutes else UNKNOWN_ZONE
    # For a zone without a name, Arrow fails, or gives a path or a name that omits summer time.
    try:
        name = pa.timestamp("s", zone).tz
    except (AttributeError, ValueError):
        return UNKNOWN_ZONE
    winter, summer = (datetime(2020, month, 1) for month in (1, 7))
    found = _tzinfo(name)
    same = all(found.utcoffset(day) == zone.utcoffset(day) for day in (winter, summer))
    return name if same and found is not _UNKNOWN else UNKNOWN_ZONE


def zone_of_objects(times: np.ndarray) -> str | None:
    """The zone that an object array's times share; None if they are all naive."""
    found = (getattr(time, "tzinfo", None) for time in times[~pd.isna(times)])
    # By identity, as dateutil's zones cannot be hashed.
    names = {zone_name(zone) for zone in {id(zone): zone for zone in found}.values()}
    return UNKNOWN_ZONE if len(names) > 1 else next(iter(names), None)


def in_zone(instants: Any, zone: str | None) -> Any:
    """A column of UTC instants as a pandas array in the zone. With no zone, the column itself."""
    if zone is None:
        return instants
    return pd.DatetimeIndex(instants, tz=UTC).tz_convert(_tzinfo(zone)).array


def require_known_zone(zone: tzinfo | None) -> None:
    if zone is not None and zone.tzname(None) == UNKNOWN_ZONE:
        raise InputError(
            "the times have several UTC offsets, or a zone without a name, so their hours and "
            "dates are ambiguous; choose a zone, as in t.dt.tz_convert('Europe/Paris').dt.hour"
        )


def _tzinfo(name: str) -> tzinfo:
    try:
        return pd.DatetimeTZDtype(tz=name).tz
    except (LookupError, ValueError, TypeError):
        return _UNKNOWN
