"""What a protocol reports."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Figure:
    setting: str
    """The condition or the group of people, such as `II and V1` or `age 75 and over`."""
    measure: str
    value: float
    unit: str = "%"
    interval: tuple[float, float] | None = None
    """95%, from resampling patients."""
    count: int | None = None
    total: int | None = None
    """How many cases the value rests on; for a rate, `count` of them are its events."""
    hours: float | None = None
    """For a count of events, how much signal it rests on."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value))  # NumPy's own floats have no JSON form.


@dataclass(frozen=True)
class Curve:
    plot: str
    """`det`, `rank` or `time-to-alarm`."""
    label: str
    x: list[float]
    y: list[float]


@dataclass(frozen=True)
class Report:
    protocol: str
    description: str
    """Who was scored, and how they were kept out of training."""
    figures: list[Figure]
    breakdown: list[Figure] = field(default_factory=list)
    """The errors by age, sex or diagnosis, where the data has them."""
    curves: list[Curve] = field(default_factory=list)
