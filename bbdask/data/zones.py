"""Time zones. A column holds UTC instants, and its `Field.zone` names the clock to read them by."""

from datetime import UTC, timedelta, timezone, tzinfo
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
    name = pa.timestamp("s", zone).tz
    # For a zone without a name, Arrow gives a path, or an abbreviation that omits summer time.
    found = _tzinfo(name)
    return name if found.utcoffset(None) is None else UNKNOWN_ZONE


def zone_of_objects(times: np.ndarray) -> str | None:
    """The zone that an object array's times share; None if they are all naive."""
    zones = {id(zone): zone for zone in (getattr(time, "tzinfo", None) for time in times)}
    names = {zone_name(zone) for zone in zones.values() if zone is not None}
    return UNKNOWN_ZONE if len(names) > 1 else next(iter(names), None)


def in_zone(instants: Any, zone: str | None) -> Any:
    """A column of UTC instants as a pandas array in the zone. With no zone, the column itself."""
    if zone is None:
        return instants
    return pd.DatetimeIndex(instants, tz=UTC).tz_convert(_tzinfo(zone)).array


def require_known_zone(zone: tzinfo) -> None:
    if zone.tzname(None) == UNKNOWN_ZONE:
        raise InputError(
            "the times have several UTC offsets, or a zone without a name, so their hours and "
            "dates are ambiguous; choose a zone, as in t.dt.tz_convert('Europe/Paris').dt.hour"
        )


def _tzinfo(name: str) -> tzinfo:
    try:
        return pd.DatetimeTZDtype(tz=name).tz
    except (LookupError, ValueError, TypeError):
        return _UNKNOWN
