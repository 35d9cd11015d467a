"""`density`: the master equation of one animal, over its states and one variable.

It is solved by finite volumes. The stationary density is that of the upwind Markov chain, with
Richardson extrapolation. In time, switching and a second-order upwind step take turns.

Probabilities are states × cells. Velocities are given at the cells' faces, in cells per unit time.
On a circle the first face is also the last. Otherwise nothing passes either end.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse as sparse
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.sparse.linalg import splu

from .._data.long_table import as_name
from .._data.wording import rounded
from .._errors import InputError, listing, require_count, require_positive, unknown, warn
from .._machine import require_memory
from .._model.animal import CLOCKS, Names, Reads, Scene, parse_memory, trace
from .._model.calls import motion_reads, rate_reads, velocities
from .._model.categories import IDENTITIES
from .._model.kernels import BY_EXPECTATION, kernel, require_untraced
from .._model.model import Model, terms_of, with_terms
from .._model.term import Sum
from .start import system_and_starts
from .system import CHANGED_BY_WALLS, Fields, Rates, System

_INSTEAD = "Use jb.simulate and a histogram."
Generator = Float[np.ndarray, "cell source target"]
Velocity = Float[np.ndarray, "state face"]
Cells = Float[np.ndarray, "state cell"]
_MOST_CELL_STEPS = 2e10
# Far above rounding, and far below any rate of mixing that can be resolved.
_SHIFT = 1e-12
_ITERATIONS = 6
_COLUMNS = ("time", "state", "density", "probability")
# The stationary density is extrapolated from this many parts of each cell, and twice as many.
_PARTS = 4
_HELD_AT_ENDS = 1e-4
_TOLERATED_ERROR = 0.01


@dataclasses.dataclass(frozen=True)
class _Equation:
    """The model along one variable, with the others held at their starting values."""

    system: System
    variable: str
    held: Mapping[str, np.ndarray]

    def at(
        self, points: np.ndarray
    ) -> tuple[Float[np.ndarray, "point source target"], Float[np.ndarray, "state point"]]:
        """The generator of the switches, and the velocities."""
        count = len(self.system.names.states)
        state = np.repeat(np.arange(count, dtype=float), len(points))
        fields = {key: np.full_like(state, value[0]) for key, value in self.held.items()}
        fields |= {"state": state, self.variable: np.tile(points, count)}
        fields = {key: jnp.asarray(value[None]) for key, value in fields.items()}
        slots, velocity = _evaluate(self.system, fields, self.variable)
        slots = np.reshape(slots, (len(slots), count, -1))
        velocity = np.reshape(velocity, (count, -1))
        generator = np.zeros((len(points), count, count))
        for source, slot in np.argwhere(self.system.exits >= 0):
            generator[:, source, self.system.exits[source, slot]] = slots[slot, source]
            generator[:, source, source] -= slots[slot, source]
        bad = ~np.isfinite(generator).all(axis=2).T | ~np.isfinite(velocity)
        for source, point in np.argwhere(bad)[:1]:
            raise InputError(
                f"In state {self.system.names.states[source]!r} at {self.variable} = "
                f"{points[point]:.6g}, a rate or the velocity is not finite. Narrow the range."
            )
        return generator, np.asarray(velocity)


@kernel
def _evaluate(
    system: System, fields: Fields, variable: str
) -> tuple[Rates, Float[Array, "animals runs"]]:
    def velocity(scene: Scene) -> Array:
        return velocities(system.model, scene, system.moved)[variable]

    rates = system.rates(fields["state"], system.covariates(fields))
    return rates, system.map(velocity, fields, None)


def _equation_of(model: Model, variable: str, held: Mapping[str, ArrayLike]) -> _Equation:
    """`held` gives the variables that the model reads and that never change."""
    model = _alone(model)
    for name in (name for name, value in held.items() if np.size(value) != 1):
        raise InputError(f"The master equation is for one animal: start[{name!r}] takes one value.")
    levels = tuple((name, (value,)) for name, value in held.items() if isinstance(value, str))
    moved_by = _moved_by(model, Names(model.states, _AnyName(), levels))
    moved = dict.fromkeys((name for names in moved_by.values() for name in names), 0.0)
    if variable not in moved:
        raise InputError(unknown("variable that a law moves called", variable, moved))
    start = moved | dict(held) | {"state": model.states[0]}
    system, (first,) = system_and_starts(model, start, 1, jax.random.key(0))
    laws = {state: law for state, law in model.motion.items() if variable in moved_by[state]}
    reads = rate_reads(system.model, system.names)
    motion_reads(Model({}, motion=laws), system.names, reads)
    _require_closed(system, variable, reads.own)
    return _Equation(system, variable, first.fields)


def _alone(model: Model) -> Model:
    """The model without its pair terms, which are sums over no neighbour."""
    if not isinstance(model, Model):
        raise InputError(f"density takes a Model, such as fit.model, not a {type(model).__name__}.")
    if not model.transitions:
        raise InputError("This model has no transitions yet. Fit it, or give transitions=.")
    terms = {
        pair: Sum(tuple(part for part in term.parts if not part.is_pair))
        for pair, term in terms_of(model).items()
    }
    for (source, target), term in terms.items():
        for part in (part for part in term.parts if part.coef is None):
            raise InputError(
                f"{part!r} in {source} → {target} has no coefficients. Fit the model and use "
                "fit.model, or give the term its coef=."
            )
    return with_terms(model, terms)


class _AnyName(tuple):
    """Variables that hold every name, to learn which ones a law moves."""

    def __contains__(self, name: object) -> bool:
        return True


def _moved_by(model: Model, names: Names) -> dict[str, tuple[str, ...]]:
    moved = {}
    for state, law in model.motion.items():
        result = trace(law, f"The law of motion for {state!r}", names, Reads())
        moved[state] = tuple(result) if isinstance(result, Mapping) else ()
    return moved


def _require_closed(system: System, variable: str, read: set[str]) -> None:
    """The state and the variable must be all that the future depends on."""
    for key in sorted(read):
        if key in CLOCKS or parse_memory(key):
            what = repr(key) if key in CLOCKS else "a fading memory"
            raise InputError(
                f"The model reads {what}, so the state and {variable!r} do not settle what happens "
                f"next, and the master equation does not hold. {_INSTEAD}"
            )
        if key in IDENTITIES:
            raise InputError(f"The model's rates differ by animal or recording. {_INSTEAD}")
    if others := sorted(read & set(system.written) - {variable}):
        raise InputError(
            f"The master equation follows {variable!r} alone, but the rates or its law also read "
            f"{listing(others)}, which can change. {_INSTEAD}"
        )
    if variable in system.entered:
        raise InputError(f"on_entry makes {variable!r} jump, which density cannot do. {_INSTEAD}")
    if system.model.arena is not None and variable in CHANGED_BY_WALLS:
        raise InputError(f"The arena changes {variable!r}, which density cannot do. {_INSTEAD}")


class _Mesh(NamedTuple):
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

    def coefficients(self, equation: _Equation) -> tuple[np.ndarray, np.ndarray, bool]:
        generator, velocity = equation.at(np.linspace(self.low, self.high, 2 * self.cells + 1))
        return generator[1::2], velocity[:, ::2] / self.width, self.periodic


def _numbers(name: str, values: object) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(values, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, but it is {values!r}.") from None


def _mesh(span: Sequence[float] | None, period: float | None, cells: int) -> _Mesh:
    cells = require_count("cells", cells, 16)
    period = None if period is None else require_positive("period", period)
    if span is None:
        if period is None:
            raise InputError("density needs range=(low, high), or period= for an angle.")
        return _Mesh(-period / 2, period / 2, cells, True)
    ends = _numbers("range", span)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise InputError(f"range must be two finite numbers, (low, high), but it is {span!r}.")
    if period is not None and abs(ends[1] - ends[0] - period) > 0.01 * period:
        raise InputError(f"With period={period:g}, range must span it, but it is {span!r}.")
    return _Mesh(ends[0], ends[1] if period is None else ends[0] + period, cells, bool(period))


def _require_periodic(equation: _Equation, mesh: _Mesh) -> None:
    # Off the cells' centres and faces, where a tile might have its edge.
    points, period = mesh.centers + 0.1234 * mesh.width, mesh.high - mesh.low
    for here, there in zip(equation.at(points), equation.at(points + period), strict=True):
        if np.isclose(here, there, rtol=1e-3, atol=1e-4 * np.abs(here).mean()).mean() < 0.999:
            raise InputError(
                f"The rates or the law do not repeat with period={period:g} in "
                f"{equation.variable!r}. Give their terms that period too, or use range= alone."
            )


def _closed(velocity: Velocity, periodic: bool) -> Velocity:
    velocity = velocity.copy()
    velocity[:, [0, -1]] = velocity[:, :1] if periodic else 0.0
    return velocity


def _held_at_ends(velocity: Velocity, periodic: bool) -> Cells:
    """1 for the cells that an end of the range holds back, and 0 for the others."""
    mask = np.zeros_like(velocity[:, 1:])
    if not periodic:
        tiny = 1e-9 * np.abs(velocity).max()
        mask[:, 0], mask[:, -1] = velocity[:, 0] < -tiny, velocity[:, -1] > tiny
    return mask


class _DensitySolution(NamedTuple):
    """The probabilities, rougher ones to judge them by, and what the ends hold back."""

    best: Cells
    rough: Cells
    held: float


def _solve_stationary(equation: _Equation, mesh: _Mesh) -> _DensitySolution:
    solutions, held = [], 0.0
    for parts in (_PARTS, 2 * _PARTS):
        generator, velocity, periodic = mesh._replace(cells=mesh.cells * parts).coefficients(
            equation
        )
        fine = _stationary_distribution(generator, velocity, periodic)
        held = float((fine * _held_at_ends(velocity, periodic)).sum())
        solutions.append(fine.reshape(len(fine), mesh.cells, parts).sum(axis=2))
    best = np.maximum(2 * solutions[1] - solutions[0], 0.0)
    return _DensitySolution(best / best.sum(), solutions[1], held)


def _upwind_chain(generator: Generator, velocity: Velocity, periodic: bool) -> sparse.csc_array:
    """Minus the generator of the chain over cells and states, as targets × sources."""
    cells, states, _ = generator.shape
    velocity = _closed(velocity, periodic).T
    index = np.arange(cells * states).reshape(cells, states)
    up, down = np.maximum(velocity[1:], 0), np.maximum(-velocity[:-1], 0)
    moves = [
        (generator, index[:, None, :], index[:, :, None]),
        (up, np.roll(index, -1, axis=0), index),
        (down, np.roll(index, 1, axis=0), index),
        (-up - down, index, index),
    ]
    flat = ([array.ravel() for array in np.broadcast_arrays(*move)] for move in moves)
    rate, to, origin = (np.concatenate(column) for column in zip(*flat, strict=True))
    return sparse.csc_array((-rate, (to, origin)))


def _stationary_distribution(generator: Generator, velocity: Velocity, periodic: bool) -> Cells:
    """The stationary distribution of the upwind Markov chain, to first order in the cell."""
    cells, states, _ = generator.shape
    matrix = _upwind_chain(generator, velocity, periodic)
    leaving = matrix.diagonal()
    shift = _SHIFT * np.median(leaving[leaving > 0]) if leaving.any() else 1.0
    # Without pivoting, the factors of an M-matrix keep every probability positive.
    factor = splu(
        sparse.csc_array(matrix + shift * sparse.eye_array(cells * states)),
        permc_spec="NATURAL",
        diag_pivot_thresh=0.0,
    )
    # Inverse iteration from two unlike starts. They agree only if the start is forgotten.
    tilt = np.outer(np.linspace(0.1, 1, cells), np.arange(1, states + 1) ** 0.7).ravel() ** 3
    both = np.stack([np.ones(cells * states), tilt], axis=1)
    for _ in range(_ITERATIONS):
        both = factor.solve(both)
        both /= both.sum(axis=0)
    if not np.abs(both[:, 0] - both[:, 1]).sum() < 1e-6:
        raise InputError(
            "This model has no single stationary density: where the animal ends up depends on "
            "where it starts. Give start= and times=."
        )
    return both[:, 0].reshape(cells, states).T


def _solve_in_time(
    equation: _Equation, mesh: _Mesh, start: Mapping[str, Any], times: np.ndarray
) -> list[_DensitySolution]:
    if not {"state", equation.variable} <= set(start):
        raise InputError(
            f'With times=, start needs a "state" and a value of {equation.variable!r}.'
        )
    states, solutions = _initial_states(start["state"], equation.system.names.states), []
    for level in (mesh, mesh._replace(cells=mesh.cells // 2)):
        first = np.outer(
            states, _initial_positions(start[equation.variable], equation.variable, level)
        )
        solutions.append(_march(*level.coefficients(equation), first, times))
    (fine, held), (rough, _) = solutions
    return [_DensitySolution(a, b, held) for a, b in zip(fine, rough, strict=True)]


def _initial_states(given: str | Mapping[str, float], states: tuple[str, ...]) -> np.ndarray:
    probabilities = np.zeros(len(states))
    for state, probability in given.items() if isinstance(given, Mapping) else [(given, 1.0)]:
        if as_name(state) not in states:
            raise InputError("start: " + unknown("state", state, states))
        probabilities[states.index(as_name(state))] = _numbers('start["state"]', probability)[0]
    if not (probabilities.min() >= 0 and abs(probabilities.sum() - 1) < 1e-6):
        raise InputError(f'The probabilities in start["state"] must add up to 1: {given!r}.')
    return probabilities


def _initial_positions(
    given: float | Callable[[np.ndarray], np.ndarray], variable: str, mesh: _Mesh
) -> np.ndarray:
    name = f"start[{variable!r}]"
    if callable(given):
        probabilities = _numbers(name, given(mesh.centers))
        if probabilities.shape != (mesh.cells,) or not (
            probabilities.min() >= 0 and 0 < probabilities.sum() < np.inf
        ):
            raise InputError(f"{name} must give a finite density, 0 or more, for each of an array.")
        return probabilities / probabilities.sum()
    value = _numbers(name, given)
    if value.shape != (1,) or not np.isfinite(value[0]):
        raise InputError(f"{name} must be one number, or a function that gives a density.")
    if not mesh.periodic and not mesh.low <= value[0] <= mesh.high:
        raise InputError(f"{name} is {value[0]:g}, outside ({mesh.low:g}, {mesh.high:g}).")
    # Three cells with the right mean, and as much in odd cells as in even ones. Steps of one cell
    # would otherwise leave a checkerboard.
    cell, within = divmod((value[0] - mesh.low) / mesh.width, 1)
    near = int(cell) + np.arange(-1, 2)
    near = near % mesh.cells if mesh.periodic else np.clip(near, 0, mesh.cells - 1)
    return np.bincount(near, np.array([1 - within, 1, within]) / 2, mesh.cells)


def _march(
    generator: Generator, velocity: Velocity, periodic: bool, p: Cells, times: np.ndarray
) -> tuple[list[Cells], float]:
    """The probabilities at rising times, and the most that an end of the range ever held back.

    Switching and motion take turns (Strang's splitting). A step moves the fastest animal by exactly
    one cell, so a constant speed does not blur a sharp peak.
    """
    held, velocity = _held_at_ends(velocity, periodic), _closed(velocity, periodic)
    step = _time_step(velocity, times[-1])

    def operators(step: float) -> tuple[np.ndarray, ...]:
        half = _transition_probabilities(generator * (step / 2))
        return half.transpose(1, 2, 0), *_swept(velocity, step), held

    whole, results, done, most = operators(step), [], 0, 0.0
    for time in times:
        count = int(time / step)
        p, at_ends = _split_steps(p, count - done, *whole, periodic=periodic)
        done, most = count, max(most, float(at_ends))
        # The part step is not carried on, so that no result depends on the other times.
        last, at_ends = _split_steps(
            p, 1, *operators(max(time - count * step, 0.0)), periodic=periodic
        )
        results.append(np.asarray(last) / np.sum(np.asarray(last)))
        most = max(most, float(at_ends))
    return results, most


def _time_step(velocity: Velocity, duration: float) -> float:
    """The time in which the fastest animal crosses one cell."""
    leaving = np.maximum(velocity[:, 1:], 0) + np.maximum(-velocity[:, :-1], 0)
    step = 1 / leaving.max() if leaving.max() > 0 else max(duration, 1.0)
    if duration / step * leaving.size > _MOST_CELL_STEPS:
        raise InputError(
            f"Reaching time {duration:g} would take {duration / step:.2g} steps. Use fewer cells "
            "or a narrower range, or leave out times= for the stationary density."
        )
    return step


def _transition_probabilities(generator: Generator) -> Generator:
    """Each cell's matrix exponential, by uniformisation and squaring. No term is negative."""
    one, fastest = np.eye(generator.shape[1]), np.abs(generator).max(axis=(1, 2), keepdims=True)
    squarings = int(np.log2(8 * fastest.max() + 1))
    shifted, total = (generator + fastest * one) / 2**squarings, one
    for order in range(10, 0, -1):
        total = one + shifted @ total / order
    for _ in range(squarings):
        total = total / total.sum(axis=2, keepdims=True)
        total = total @ total
    return total / total.sum(axis=2, keepdims=True)


def _swept(velocity: Velocity, step: float) -> tuple[Cells, Cells]:
    """The shares of each cell's width that leave it upwards and downwards in one step."""
    courant = velocity * step
    stretch = 1 - np.diff(courant, axis=1) / 2
    return np.clip(courant[:, 1:] * stretch, 0, 1), np.clip(-courant[:, :-1] * stretch, 0, 1)


@functools.partial(jax.jit, static_argnames="periodic")
def _split_steps(
    p: Array, count: Array, half: Array, up: Array, down: Array, held: Array, periodic: bool
) -> tuple[Array, Array]:
    def switch(p: Array) -> Array:
        return sum((p[i][None] * half[i] for i in range(1, len(p))), p[0][None] * half[0])

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        p = switch(carry[0])
        rise = jnp.diff(jnp.pad(p, ((0, 0), (1, 1)), mode="wrap" if periodic else "edge"), axis=1)
        below, above = rise[:, :-1], rise[:, 1:]
        # Van Leer's monotonised central slope: second order, and never a negative probability.
        size = jnp.minimum(jnp.abs(below + above) / 2, 2 * jnp.minimum(abs(below), abs(above)))
        slope = jnp.where(below * above > 0, jnp.sign(below) * size, 0.0)
        upward, downward = up * (p + (1 - up) * slope / 2), down * (p - (1 - down) * slope / 2)
        p = p - upward - downward + jnp.roll(upward, 1, axis=1) + jnp.roll(downward, -1, axis=1)
        p = switch(jnp.maximum(p, 0.0))
        return p, jnp.maximum(carry[1], (p[:, 0] * held[:, 0] + p[:, -1] * held[:, -1]).sum())

    return jax.lax.fori_loop(0, count, step, (p, jnp.zeros(())))


def _is_inaccurate(best: Cells, rough: Cells, periodic: bool) -> bool:
    """Whether a rougher solution moves probability by over two cells and 1% of its dispersion."""
    faces = [np.linspace(0, 1, p.shape[1] + 1) for p in (best, rough)]
    below = [np.r_[0, p.sum(axis=0).cumsum()] for p in (best, rough)]
    crossing = below[0] - np.interp(faces[0], faces[1], below[1])
    # On a circle, probability can take the short way round.
    moved = np.abs(crossing - periodic * np.median(crossing)).mean()
    dispersion = np.minimum(below[0], 1 - below[0]).mean()
    switched = np.abs(best.sum(axis=1) - rough.sum(axis=1)).max()
    return bool(
        moved > _TOLERATED_ERROR * dispersion + 2 / best.shape[1] or switched > _TOLERATED_ERROR
    )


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
    mesh, start = _mesh(range, period, cells), {} if start is None else start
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
        equation = _equation_of(model, variable, held)
        states = equation.system.names.states
        size = mesh.cells * len(states) * (1e3 * len(states) + 100 * len(times))
        require_memory(size, f"A density in {mesh.cells:,} cells", "Use fewer cells or times.")
        if mesh.periodic:
            _require_periodic(equation, mesh)
        results = _solve_in_time(equation, mesh, start, finite) if finite.size else []
        if finite.size < times.size:
            results.append(_solve_stationary(equation, mesh))
    _warn_of_errors(results, variable, mesh)
    return _table(results, times, states, variable, mesh)


def _warn_of_errors(results: list[_DensitySolution], variable: str, mesh: _Mesh) -> None:
    if (most := max(result.held for result in results)) > _HELD_AT_ENDS:
        warn(
            f"Up to {rounded(100 * most, 2)}% of the probability waits at an end of the range of "
            f"{variable!r}, as at a wall. If there is no wall, widen the range."
        )
    if any(_is_inaccurate(result.best, result.rough, mesh.periodic) for result in results):
        warn(f"cells={mesh.cells} is too few: the density is off by about 1% or more. Raise it.")


def _table(
    results: list[_DensitySolution],
    times: np.ndarray,
    states: tuple[str, ...],
    variable: str,
    mesh: _Mesh,
) -> pd.DataFrame:
    probability = np.ravel([result.best for result in results])
    rows = pd.MultiIndex.from_product(
        [times, states, mesh.centers], names=[*_COLUMNS[:2], variable]
    )
    return rows.to_frame(index=False).assign(
        density=probability / mesh.width, probability=probability
    )
