"""Times inside the pipeline are whole microseconds since 1970, so that they add up exactly."""

import time
from datetime import UTC, datetime, timedelta

SECOND_US = 1_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def now_us() -> int:
    return time.time_ns() // 1000


def to_us(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def to_datetime(time_us: int) -> datetime:
    """Return the time in UTC, to the nearest millisecond."""
    return _EPOCH + _MICROSECOND * ((time_us + 500) // 1000 * 1000)


def span_us(sample_count: int, fs: float) -> int:
    return round(sample_count * SECOND_US / fs)
