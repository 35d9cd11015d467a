"""`density`: the master equation of one animal, over its states and one variable."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._data.long_table import as_name
from .._data.wording import rounded
from .._errors import InputError, require_count, require_positive, unknown, warn
from .._machine import require_memory
from .._model.kernels import BY_EXPECTATION, require_untraced
from .._model.model import Model
from . import master_solvers as solvers
from .master_model import Line, line_of
from .master_solvers import Cells

_COLUMNS = ("time", "state", "density", "probability")
# The stationary density is extrapolated from this many parts of each cell, and twice as many.
_PARTS = 4
_HELD_AT_ENDS = 1e-4
_ROUGH = 0.01


class _Grid(NamedTuple):
    low: float
    high: float
    cells: int
    periodic: bool

    @property
    def width(self) -> float:
        return (self.high - self.low) / self.cells

    @property
    def centers(self) -> np.ndarray:
        return self.low + (np.arange(self.cells) + 0.5) * self.width

    def coefficients(self, line: Line) -> tuple[np.ndarray, np.ndarray, bool]:
        generator, velocity = line.at(np.linspace(self.low, self.high, 2 * self.cells + 1))
        return generator[1::2], velocity[:, ::2] / self.width, self.periodic


def _numbers(name: str, values: object) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(values, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, but it is {values!r}.") from None


def _grid(span: Sequence[float] | None, period: float | None, cells: int) -> _Grid:
    cells = require_count("cells", cells, 16)
    period = None if period is None else require_positive("period", period)
    if span is None:
        if period is None:
            raise InputError("density needs range=(low, high), or period= for an angle.")
        return _Grid(-period / 2, period / 2, cells, True)
    ends = _numbers("range", span)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise InputError(f"range must be two finite numbers, (low, high), but it is {span!r}.")
    if period is not None and abs(ends[1] - ends[0] - period) > 0.01 * period:
        raise InputError(f"With period={period:g}, range must span it, but it is {span!r}.")
    return _Grid(ends[0], ends[1] if period is None else ends[0] + period, cells, bool(period))


def _require_periodic(line: Line, grid: _Grid) -> None:
    # Off the cells' centres and faces, where a tile might have its edge.
    points, period = grid.centers + 0.1234 * grid.width, grid.high - grid.low
    for here, there in zip(line.at(points), line.at(points + period), strict=True):
        if np.isclose(here, there, rtol=1e-3, atol=1e-4 * np.abs(here).mean()).mean() < 0.999:
            raise InputError(
                f"The rates or the law do not repeat with period={period:g} in {line.variable!r}. "
                "Give their terms that period too, or use range= alone."
            )


def _state_shares(given: str | Mapping[str, float], states: tuple[str, ...]) -> np.ndarray:
    shares = np.zeros(len(states))
    for state, share in given.items() if isinstance(given, Mapping) else [(given, 1.0)]:
        if as_name(state) not in states:
            raise InputError("start: " + unknown("state", state, states))
        shares[states.index(as_name(state))] = _numbers('start["state"]', share)[0]
    if not (shares.min() >= 0 and abs(shares.sum() - 1) < 1e-6):
        raise InputError(f'The probabilities in start["state"] must add up to 1: {given!r}.')
    return shares


def _position_shares(
    given: float | Callable[[np.ndarray], np.ndarray], variable: str, grid: _Grid
) -> np.ndarray:
    name = f"start[{variable!r}]"
    if callable(given):
        shares = _numbers(name, given(grid.centers))
        if shares.shape != (grid.cells,) or not (shares.min() >= 0 and 0 < shares.sum() < np.inf):
            raise InputError(f"{name} must give a finite density, 0 or more, for each of an array.")
        return shares / shares.sum()
    value = _numbers(name, given)
    if value.shape != (1,) or not np.isfinite(value[0]):
        raise InputError(f"{name} must be one number, or a function that gives a density.")
    if not grid.periodic and not grid.low <= value[0] <= grid.high:
        raise InputError(f"{name} is {value[0]:g}, outside ({grid.low:g}, {grid.high:g}).")
    # Three cells with the right mean, and as much in odd cells as in even ones. Steps of one cell
    # would otherwise leave a checkerboard.
    cell, within = divmod((value[0] - grid.low) / grid.width, 1)
    near = int(cell) + np.arange(-1, 2)
    near = near % grid.cells if grid.periodic else np.clip(near, 0, grid.cells - 1)
    return np.bincount(near, np.array([1 - within, 1, within]) / 2, grid.cells)


class _Solution(NamedTuple):
    """The probabilities, rougher ones to judge them by, and what the ends hold back."""

    best: Cells
    rough: Cells
    held: float


def _stationary(line: Line, grid: _Grid) -> _Solution:
    found, held = [], 0.0
    for parts in (_PARTS, 2 * _PARTS):
        generator, velocity, periodic = grid._replace(cells=grid.cells * parts).coefficients(line)
        fine = solvers.stationary(generator, velocity, periodic)
        held = float((fine * solvers.pressed(velocity, periodic)).sum())
        found.append(fine.reshape(len(fine), grid.cells, parts).sum(axis=2))
    best = np.maximum(2 * found[1] - found[0], 0.0)
    return _Solution(best / best.sum(), found[1], held)


def _in_time(
    line: Line, grid: _Grid, start: Mapping[str, Any], times: np.ndarray
) -> list[_Solution]:
    if not {"state", line.variable} <= set(start):
        raise InputError(f'With times=, start needs a "state" and a value of {line.variable!r}.')
    states, solutions = _state_shares(start["state"], line.system.names.states), []
    for own in (grid, grid._replace(cells=grid.cells // 2)):
        first = np.outer(states, _position_shares(start[line.variable], line.variable, own))
        solutions.append(solvers.evolve(*own.coefficients(line), first, times))
    (fine, held), (rough, _) = solutions
    return [_Solution(a, b, held) for a, b in zip(fine, rough, strict=True)]


def _is_rough(best: Cells, rough: Cells, periodic: bool) -> bool:
    """Whether a rougher solution moves probability by over two cells and 1% of the spread."""
    faces = [np.linspace(0, 1, p.shape[1] + 1) for p in (best, rough)]
    below = [np.r_[0, p.sum(axis=0).cumsum()] for p in (best, rough)]
    crossing = below[0] - np.interp(faces[0], faces[1], below[1])
    # On a circle, probability can take the short way round.
    moved = np.abs(crossing - periodic * np.median(crossing)).mean()
    spread = np.minimum(below[0], 1 - below[0]).mean()
    switched = np.abs(best.sum(axis=1) - rough.sum(axis=1)).max()
    return bool(moved > _ROUGH * spread + 2 / best.shape[1] or switched > _ROUGH)


def density(
    model: Model,
    variable: str,
    *,
    range: Sequence[float] | None = None,
    period: float | None = None,
    start: Mapping[str, Any] | None = None,
    times: float | Sequence[float] | np.ndarray = np.inf,
    cells: int = 2000,
) -> pd.DataFrame:
    """Solve the master equation for one animal: where it is, and in which state.

    Other variables may move, as long as neither the rates nor this variable's law read them.

    Args:
        range: The ends of the variable's range. An animal that reaches one waits there.
        period: For an angle. The range is then centred on zero unless it is given.
        start: A dict. "state" is a state, or a dict of probabilities. The variable is a number, or
            a function that gives its density. Further keys set variables that never change.
        times: The times since the start. Infinity gives the stationary density.
        cells: The number of equal cells in the range.

    Returns:
        A row for each time, state and cell: time, state, the variable at the cell's centre,
        density, and probability. The probabilities of each time add up to 1.

    Examples:
        >>> table = jb.density(jb.examples.ants(), "z", range=(-8, 8))
        >>> figure = jb.plot.density(table)
    """
    require_untraced("density", (model, start, times), BY_EXPECTATION)
    grid, start = _grid(range, period, cells), {} if start is None else start
    times = np.unique(_numbers("times", times))
    if not times.size or not (times >= 0).all():
        raise InputError(f"times must be one or more numbers from 0 up, but it is {times}.")
    if not isinstance(start, Mapping):
        raise InputError('start must be a dict of "state" and the variables.')
    if not isinstance(variable, str) or variable in _COLUMNS:
        raise InputError(f"variable must be a name other than {_COLUMNS}, not {variable!r}.")
    finite = times[np.isfinite(times)]
    with jax.enable_x64(True):
        held = {key: value for key, value in start.items() if key not in ("state", variable)}
        line = line_of(model, variable, held)
        states = line.system.names.states
        size = grid.cells * len(states) * (1e3 * len(states) + 100 * len(times))
        require_memory(size, f"A density in {grid.cells:,} cells", "Use fewer cells or times.")
        if grid.periodic:
            _require_periodic(line, grid)
        results = _in_time(line, grid, start, finite) if finite.size else []
        results += [_stationary(line, grid)] if finite.size < times.size else []
    _warn_of_errors(results, variable, grid)
    return _table(results, times, states, variable, grid)


def _warn_of_errors(results: list[_Solution], variable: str, grid: _Grid) -> None:
    if (most := max(result.held for result in results)) > _HELD_AT_ENDS:
        warn(
            f"Up to {rounded(100 * most, 2)}% of the probability waits at an end of the range of "
            f"{variable!r}, as at a wall. If there is no wall, widen the range."
        )
    if any(_is_rough(result.best, result.rough, grid.periodic) for result in results):
        warn(f"cells={grid.cells} is too few: the density is off by about 1% or more. Raise it.")


def _table(
    results: list[_Solution], times: np.ndarray, states: tuple[str, ...], variable: str, grid: _Grid
) -> pd.DataFrame:
    probability = np.ravel([result.best for result in results])
    rows = pd.MultiIndex.from_product(
        [times, states, grid.centers], names=[*_COLUMNS[:2], variable]
    )
    return rows.to_frame(index=False).assign(
        density=probability / grid.width, probability=probability
    )
