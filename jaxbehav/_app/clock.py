"""The unit of time on the page. Steps of minutes read better in hours, and files keep seconds."""

from typing import TYPE_CHECKING, NamedTuple

from .._data.wording import time_step
from .step_time import SPARSE
from .study import Study

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


class Clock(NamedTuple):
    """`length` is that of the unit, in the tracks' own."""

    unit: str | None
    length: float = 1.0

    @property
    def name(self) -> str:
        return self.unit or "time units"

    @property
    def per(self) -> str:
        return f"per {time_step(self.unit)}"

    def relabel_times(self, figure: "Figure") -> None:
        if self.length != 1:
            for ax in figure.axes:
                _rescale(ax.xaxis, 1 / self.length, "(s)", f"({self.unit})")

    def relabel_rates(self, figure: "Figure") -> None:
        if self.length != 1:
            for ax in figure.axes:
                _rescale(ax.yaxis, self.length, "per s", self.per)


def clock_of(study: Study) -> Clock:
    unit = study.tracks.time_unit
    is_slow = unit == "s" and study.inferred is not None and study.inferred.interval >= SPARSE
    return Clock("h", 3600.0) if is_slow else Clock(unit)


def _rescale(axis: "Axis", factor: float, old: str, new: str) -> None:
    """Round ticks in the new unit."""
    low, high = (factor * end for end in axis.get_view_interval())
    ticks = [t for t in axis.get_major_locator().tick_values(low, high) if low <= t <= high]
    axis.set_ticks([tick / factor for tick in ticks], [f"{tick:,g}" for tick in ticks])
    axis.set_ticks([], minor=True)
    axis.set_label_text(axis.get_label_text().replace(old, new))
