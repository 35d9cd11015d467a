"""The report's pictures of tracks and labels, and the unit of time in which it shows them."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import plot
from .._analysis.experimental_design import from_zero
from .._analysis.observed_budgets import Budget
from .._analysis.predictive_simulation import PredictiveCheck
from .._analysis.step_states import SPARSE
from .._analysis.study import Study, unlabeled
from .._data.recording import usual_step
from .._data.tracks import Tracks
from .._data.wording import time_step, total
from .._evaluation.check import Check
from ..plot._layout import figure_of, new_figure, plain
from ..plot._transitions import diagram_key, diagram_size, draw_diagram
from .page import Picture, picture

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


_SWITCHES_IN_A_STRETCH = 24
_MOST_CELLS_DRAWN = 20_000
_LEAST_SWITCHES_DRAWN = 40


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
    """Steps of minutes read better in hours. The files keep seconds."""
    unit = study.tracks.time_unit
    is_slow = unit == "s" and study.step_states is not None and study.step_states.interval >= SPARSE
    return Clock("h", 3600.0) if is_slow else Clock(unit)


def _rescale(axis: "Axis", factor: float, old: str, new: str) -> None:
    """Round ticks in the new unit."""
    low, high = (factor * end for end in axis.get_view_interval())
    ticks = [t for t in axis.get_major_locator().tick_values(low, high) if low <= t <= high]
    axis.set_ticks([tick / factor for tick in ticks], [f"{tick:,g}" for tick in ticks])
    axis.set_ticks([], minor=True)
    axis.set_label_text(axis.get_label_text().replace(old, new))


class Stretch(NamedTuple):
    tracks: Tracks
    animal: str


def typical_stretch(tracks: Tracks) -> Stretch:
    """The middle switches of the animal that has most. It is chosen blind to how they look."""
    _, events = max(tracks.events().groupby(["recording", "animal"]), key=lambda item: len(item[1]))
    first = max(0, (len(events) - _SWITCHES_IN_A_STRETCH) // 2)
    times = events["time"].to_numpy()[first : first + _SWITCHES_IN_A_STRETCH]
    whole = tracks.select([events["recording"].iloc[0]])
    margin = max(0.05 * np.ptp(times), 5 * usual_step(whole.recordings[0]))
    cut = whole.select(start=times[0] - margin, end=times[-1] + margin)
    return Stretch(cut, events["animal"].iloc[0])


def _as_drawn(study: Study) -> Tracks:
    """Animals that were tracked in different years would each be a sliver of one axis."""
    return study.tracks if study.step_states is None else from_zero(study.tracks)


def labels(study: Study) -> Picture:
    tracks, animal = typical_stretch(_as_drawn(study))
    where = f"animal {animal}"
    if len(study.tracks.recordings) > 1 and tracks.recordings[0].name != animal:
        where += f" of {tracks.recordings[0].name}"
    figure = figure_of(plot.tracks(tracks, y="speed", animals=animal))
    figure.set_figwidth(10)
    clock_of(study).relabel_times(figure)
    caption = f"The labels on a stretch of the speed of {where}."
    if study.bursts:
        caption += (
            " Each rise should be coloured, and each glide grey. If not, change min_gain= or "
            "window=."
        )
    return picture(figure, caption)


def hidden_states(study: Study) -> Picture:
    assert study.step_states is not None
    figure = plot.emissions(study.step_states.model, unlabeled(study.tracks))
    return picture(
        figure, "The steps and turns in grey, and the part of them that each state explains."
    )


def state_probabilities(study: Study) -> Picture:
    tracks, animal = typical_stretch(_as_drawn(study))
    figure = plot.chances(tracks, animals=animal)
    figure.set_figwidth(10)
    clock_of(study).relabel_times(figure)
    return picture(
        figure, "How sure the states are, over a stretch of the animal that switches most."
    )


def _start(tracks: Tracks, cells: int) -> Tracks:
    first = tracks.recordings[0]
    return tracks.replace(recordings=(first.take(slice(2 + cells // len(first.animals))),))


def _span(tracks: Tracks, clock: Clock) -> str:
    time = tracks.recordings[0].time / clock.length
    return f"from {total(time[0])} to {total(time[-1])} {clock.name}"


def paths(study: Study) -> Picture:
    shown = _start(_as_drawn(study), _MOST_CELLS_DRAWN)
    where = f" in {shown.recordings[0].name}" if len(study.tracks.recordings) > 1 else ""
    advice = "" if study.arena is None else " The arena's wall should enclose them closely."
    figure = figure_of(plot.tracks(shown, arena=study.arena))
    return picture(figure, f"Paths{where}, {_span(shown, clock_of(study))}.{advice}")


def ethogram(study: Study) -> Picture:
    # Over a whole recording, bursts would be thinner than a pixel.
    shown = _start(study.tracks, 1500 * len(study.tracks.recordings[0].animals))
    shown = shown if study.turns else _as_drawn(study)
    span = f", {_span(shown, clock_of(study))}" if study.turns else ""
    figure = figure_of(plot.ethogram(shown))
    clock_of(study).relabel_times(figure)
    return picture(figure, f"The state of each animal{span}. Unknown time is blank.")


def side_by_side(study: Study, simulation: PredictiveCheck) -> Picture:
    figure = new_figure(10, 4.4)
    axes = figure.subplots(1, 2)
    cells = min(5000, simulation.real.recordings[0].state.size)
    for ax, tracks, title in zip(
        axes, (simulation.real, simulation.simulated), ("data", "simulated"), strict=True
    ):
        plot.tracks(_start(tracks, cells), arena=study.arena, ax=ax).set_title(title)
    axes[0].get_legend().remove()
    return picture(figure, "The start of the data, and as long a stretch of the simulation.")


def distributions(simulation: PredictiveCheck) -> Picture:
    figure = plot.resemblance(simulation.fitted)
    figure.legends[0].get_texts()[0].set_text("data")
    return picture(
        figure,
        "Each distance is the Wasserstein distance between the two distributions, in standard "
        "deviations of the data. Zero is a perfect match.",
    )


def diagrams(study: Study, budgets: Sequence[Budget]) -> Picture:
    """Side by side, on one scale."""
    clock, colors = clock_of(study), plot.state_colors(study.tracks.states)
    width, height = diagram_size(len(study.tracks.states))
    columns = min(len(budgets), 2)
    rows = -(-len(budgets) // columns)
    figure = new_figure(width * columns, height * rows)
    fastest = max(rate for budget in budgets for rate in (0.0, *budget.diagram.rates.values()))
    for number, budget in enumerate(budgets, 1):
        ax = figure.add_subplot(rows, columns, number)
        rates = {pair: rate * clock.length for pair, rate in budget.diagram.rates.items()}
        draw_diagram(ax, budget.diagram._replace(rates=rates), colors, fastest * clock.length)
        ax.set_title(plain(f"{budget.fact} {budget.level}" if budget.fact else budget.level))
    return picture(figure, f"{diagram_key(clock.unit)} All the time is pooled.")


def misfit(result: Check) -> Picture | None:
    """The transition that fits least well, along the three covariates where it does.

    There is none if no transition has enough switches.
    """
    if result.residuals is not None:
        return picture(plot.check(result), "The pseudo-residuals of the steps and the turns.")
    table = result.table.loc[result.table["observed"] >= _LEAST_SWITCHES_DRAWN]
    if not table["p_value"].notna().any():
        return None
    source, target = table.nsmallest(1, "p_value").iloc[0][["source", "target"]]
    tests = result.tests.loc[(result.tests.source == source) & (result.tests.target == target)]
    worst = dataclasses.replace(result, tests=tests.sort_values("p_value")[:3])
    caption = f"Observed and expected switches of {source} → {target}, where it fits least well."
    return picture(plot.check(worst, transitions=(source, target)), caption)
