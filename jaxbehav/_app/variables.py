"""The variables that the report tests, their terms, and the values that it contrasts."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import covariates
from .._data.containment import wall_depth
from .._model.bases import Linear, Spline, Tiles
from .._model.categories import Factor, Random
from .._model.term import Basis
from .study import Study

_SIZE = 6
_MOST_STATES_OF_NEIGHBORS = 3
_MOST_COLUMNS = 5
# With fewer neighbours than this, the rows without one would be too great a loss.
_LEAST_IN_COMPANY = 0.7


@dataclasses.dataclass(frozen=True)
class Variable:
    """A term, and how to speak of it.

    Attributes:
        phrase: Its name in a sentence.
        poles: Two values to set against each other, each with its words. By default they are the
            90th and the 10th percentile in the source state.
        social: Whether it reads the neighbours.
        fact: Whether it describes a whole animal or recording.
    """

    term: Basis
    phrase: str
    poles: tuple[tuple[Any, str], tuple[Any, str]] | None = None
    social: bool = False
    fact: bool = False

    @property
    def name(self) -> str:
        return self.term.name


def _values_of(study: Study, name: str) -> np.ndarray:
    return np.concatenate([r.variables[name].ravel() for r in study.tracks.recordings])


def _wall(study: Study) -> Variable:
    assert study.arena is not None
    wall = covariates.wall_distance(study.arena, signed=study.turns)
    if not study.turns:
        return Variable(Spline(wall, _SIZE), "distance to the wall")
    # The signed distance jumps from one side to the other at zero, which no smooth curve can do.
    x, y = (_values_of(study, axis) for axis in "xy")
    every = 1 + len(x) // 50_000
    depth = wall_depth(study.arena, x[::every], y[::every])
    depth = np.maximum(depth[np.isfinite(depth)], 0.005 * study.arena.size)
    cuts = np.unique([float(f"{cut:.2g}") for cut in np.quantile(depth, [0.25, 0.6])])
    edges = np.array([*cuts, max(1.05 * depth.max(), 1.2 * cuts[-1])])
    near = f"within {cuts[0]:g} {study.tracks.length_unit}"
    poles = (
        (cuts[0] / 2, f"with a near wall ({near}) on the right"),
        (-cuts[0] / 2, "with a near wall on the left"),
    )
    return Variable(Tiles(wall, [*-edges[::-1], 0, *edges]), "the wall", poles)


def _neighbor(study: Study) -> Iterator[Variable]:
    distance = covariates.nearest(covariates.neighbor_distance(), name="neighbor_distance")
    yield Variable(Spline(distance, _SIZE), "the neighbour's distance", social=True)
    angles = (np.pi / 2, -np.pi / 2) if study.turns else (0.0, np.pi)
    places = ("on the left", "on the right") if study.turns else ("ahead", "behind")
    ways = ("to the left", "to the right") if study.turns else ("the same way", "the opposite way")
    for pair, phrase, words in (
        (covariates.bearing(), "the neighbour's direction", places),
        (covariates.relative_heading(), "the neighbour's heading", [f"heading {w}" for w in ways]),
    ):
        term = Spline(covariates.nearest(pair, name=pair.name), _SIZE, period=2 * np.pi)
        first, second = (f"with the neighbour {word}" for word in words)
        yield Variable(term, phrase, ((angles[0], first), (angles[1], second)), social=True)


def _neighbor_states(study: Study, notes: list[str]) -> Iterator[Variable]:
    """The commonest state is left out, because the others' counts imply it."""
    times: Any = study.tracks.bouts().groupby("state")["duration"].sum()
    states = list(times.sort_values(ascending=False, kind="stable").index[1:])
    if len(states) > _MOST_STATES_OF_NEIGHBORS:
        left = ", ".join(states[_MOST_STATES_OF_NEIGHBORS:])
        notes.append(f"Neighbours in these rarer states were not tested: {left}.")
    most = max(len(recording.animals) for recording in study.tracks.recordings) - 1
    edges = np.array([-0.5, 0.5, 1.5][: min(most, 2) + 1] + [most + 0.5])
    for state in states[:_MOST_STATES_OF_NEIGHBORS]:
        count = covariates.neighbors_in_state(state, name=f"neighbors in {state}")
        poles = (1.0, f"with one neighbour in {state}"), (0.0, f"with no neighbour in {state}")
        phrase = f"the number of neighbours in {state}"
        yield Variable(Tiles(count, edges), phrase, poles, social=True)


def _in_company(masks: list[np.ndarray]) -> float:
    """The share of the marked cells that have another marked in their row."""
    together = sum(mask[mask.sum(axis=1) > 1].sum() for mask in masks)
    return together / max(sum(mask.sum() for mask in masks), 1)


def _social(study: Study, notes: list[str]) -> Iterator[Variable]:
    recordings = study.tracks.recordings
    if all(len(recording.animals) == 1 for recording in recordings):
        notes.append("Neighbours were not tested, because each recording has one animal.")
        return
    if study.planar:
        share = _in_company([np.isfinite(r.variables["x"]) for r in recordings])
        if share >= _LEAST_IN_COMPANY:
            yield from _neighbor(study)
        else:
            notes.append(
                f"The neighbour's position was not tested, because an animal has a neighbour only "
                f"{share:.0%} of the time. Analyse the groups apart from the lone animals."
            )
    if not study.turns:
        if any(((r.state >= 0).any(axis=0)).sum() > 1 for r in recordings):
            yield from _neighbor_states(study, notes)
        else:
            notes.append("The neighbours' states were not tested: only one animal has labels.")


def _column(study: Study, name: str, notes: list[str], fact: bool = False) -> Iterator[Variable]:
    if name == "time":
        yield Variable(Spline("time", _SIZE), "time in the recording")
        return
    values = _values_of(study, name)
    distinct = len(np.unique(values[np.isfinite(values)]))
    if distinct < 2:
        notes.append(f"{name} was not tested, because it never varies.")
    elif name in study.tracks.levels:
        yield Variable(Factor(name), name, fact=fact)
    elif fact or distinct < _SIZE:
        yield Variable(Linear(name), name, fact=fact)
    else:
        yield Variable(Spline(name, _SIZE), name)


def tiled(study: Study, term: Basis) -> Basis:
    """Tiles in place of a spline. Their rows merge, so that many splits are quick to fit."""
    if not isinstance(term, Spline):
        return term
    if term.name == "speed":
        # Equal shares of time would spend most tiles on rest, where few switches happen.
        speed = _values_of(study, "speed")
        shares = np.nanquantile(speed, np.linspace(0, 0.99, _SIZE + 1))
        cuts = (shares + np.linspace(0, shares[-1], _SIZE + 1))[1:-1] / 2
    elif term.name == "dwell":
        # States can differ a hundredfold in length, and even the shortest needs a few tiles.
        lengths = study.tracks.bouts()["duration"].to_numpy()
        short, long = np.quantile(lengths[lengths > 0], [0.1, 0.9])
        cuts = np.unique([0.51 * short, *np.geomspace(0.76 * short, long, _SIZE - 1)])
    else:
        return Tiles(term.covariate, 4 if term.period else _SIZE - 1, period=term.period)
    return Tiles(term.covariate, [-np.inf, *np.unique(cuts), np.inf])


def random_effects(study: Study) -> list[Random]:
    """These keep a fact from taking credit for chance differences between its bearers."""
    shared = {
        all(len(np.unique(grid[np.isfinite(grid)])) < 2 for grid in grids)
        for grids in ([r.variables[name] for r in study.tracks.recordings] for name in study.facts)
    }
    return [Random("recording" if whole else "animal") for whole in sorted(shared)]


def variables_of(study: Study) -> tuple[list[Variable], list[str]]:
    """The variables, and a sentence for each that these data do not allow."""
    found, notes, columns = [], [], list(study.extra)
    if study.planar:
        found += _column(study, "speed", notes)
        if study.arena is None:
            notes.append("The wall was not tested, because no --arena was given.")
        else:
            found.append(_wall(study))
    else:
        notes.append("Speed, walls and distances were not tested, because there are no x and y.")
        if not columns:
            columns = [name for name in study.tracks.variables if name not in study.facts]
            if left := ", ".join(columns[_MOST_COLUMNS:]):
                notes.append(f"These columns were not tested: {left}. Choose with --variables.")
            columns = columns[:_MOST_COLUMNS]
    found += _social(study, notes)
    found.append(Variable(Spline("dwell", _SIZE), "time already spent in the state"))
    for name in (*columns, *study.facts):
        if name not in {variable.name for variable in found}:
            found += _column(study, name, notes, fact=name in study.facts)
    return found, notes
