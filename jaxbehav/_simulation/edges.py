"""Where a step must stop short: at the edge of a tile or pulse, a cutoff, a wall or midnight.

An error estimate can step clean over a narrow tile, so these are found from the covariates: first
between two quadrature nodes, and then by bisection.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.recording import DAY, TIME_OF_DAY
from .._model.animal import CLOCKS, Animal
from .._model.bases import Bumps, Spline, Tiles
from .._model.interpreters import digest, with_choices
from .._model.term import Basis, evolve
from .motion import StepPath, allowed_overshoot, fields_at
from .system import Covariates, Fields, System, by_kind

# The shares of a step at which the rates are read: Chebyshev points, which include both ends.
NODES = (1 - np.cos(np.pi * np.arange(13) / 12)) / 2
_HALVINGS = 28
_CLOCKS = {*CLOCKS, TIME_OF_DAY}
_Kind = TypeVar("_Kind", bound=Basis)


class Edge(NamedTuple):
    """Shares of the step just before and just after the first edge. Both are 1 without one."""

    before: Float[Array, " runs"]
    after: Float[Array, " runs"]


def _watch(
    fn: Callable[[_Kind, Array], Array],
    wanted: Callable[[Basis], bool],
    system: System,
    state: Float[Array, "*nodes animals runs"],
    covariates: Covariates,
) -> list[tuple[str, Array]]:
    """`fn(basis, values)` for the wanted bases, stacked by kind, with the covariate's name.

    A value is NaN for an animal whose present rates do not use it.
    """
    items = [
        (evolve(use.basis, coef=None), value, np.array(use.source))
        for uses, values in zip(system.uses(), covariates, strict=True)
        for use, value in zip(uses, values, strict=True)
        if wanted(use.basis)
    ]

    def masked(basis: _Kind, value: Array, source: Array) -> Array:
        return fn(basis, jnp.where(state[..., None, :] == source, value, jnp.nan))

    return [(items[indices[0]][0].name, results) for indices, results in by_kind(masked, items)]


def _cell(basis: Basis, value: Array) -> Array:
    tile = basis.local(value)[0][0] if isinstance(basis, Tiles) else 0
    return jnp.where(jnp.isnan(value), -1, tile).reshape(-1, value.shape[-1])


def _has_edges(basis: Basis) -> bool:
    return isinstance(basis, Tiles) or getattr(basis.covariate, "cutoff", None) is not None


def _choices(basis: Basis, me: Animal) -> Array | None:
    """A digest of the choices that a covariate makes, if it reads a clock and may hide a pulse."""
    _, choices = with_choices(lambda: basis.read(me))
    return digest(choices) if choices and me._reads.all & _CLOCKS else None


def _pulses(system: System, fields: Fields) -> list[Array]:
    if _CLOCKS.isdisjoint(system.read):
        return []
    readers = {id(use.reader): use.reader for uses in system.uses() for use in uses}
    each = [functools.partial(_choices, basis) for basis in readers.values()]
    return jax.tree.leaves(system.map(lambda scene: list(map(scene.map, each)), fields, None))


def _cells(system: System, path: StepPath) -> Callable[[Array], list[Array]]:
    """A function of the share of the step. Its result changes at every edge."""
    arena = system.model.arena
    slack = None if arena is None else allowed_overshoot(system, arena, path.start)

    def at(share: Array) -> list[Array]:
        fields = fields_at(system, path, share)
        covariates = system.covariates(fields, only=_has_edges)
        tiles = _watch(_cell, _has_edges, system, fields["state"], covariates)
        cells = [cell.reshape(-1, len(share)) for _, cell in tiles] + _pulses(system, fields)
        if arena is not None and slack is not None:
            cells.append(arena.wall(fields["x"], fields["y"])[0] < -slack)
        if hour := system.names.hour:
            cells.append(path.start[TIME_OF_DAY] + (share * path.step)[None] / hour >= DAY)
        return cells

    return at


def first_edge(system: System, path: StepPath) -> Edge:
    """Bracket the first edge on the path of each run."""
    cells_at = _cells(system, path)
    ones = jnp.ones_like(path.step)
    nodes = jnp.asarray(NODES)
    cells = jax.vmap(cells_at)(nodes[:, None] * ones[None])
    if not cells:
        return Edge(ones, ones)
    cells = jnp.concatenate(cells, axis=1, dtype=jnp.int32)

    def changed(share: Array) -> Bool[Array, " runs"]:
        return (jnp.concatenate(cells_at(share), dtype=jnp.int32) != cells[0]).any(axis=0)

    def halve(_: int, edge: Edge) -> Edge:
        middle = (edge.before + edge.after) / 2
        past = changed(middle)
        return Edge(jnp.where(past, edge.before, middle), jnp.where(past, middle, edge.after))

    at_nodes = (cells[1:] != cells[:1]).any(axis=1)
    has_edge, first = at_nodes.any(axis=0), jnp.argmax(at_nodes, axis=0)
    edge = Edge(jnp.where(has_edge, nodes[first], 1.0), jnp.where(has_edge, nodes[first + 1], 1.0))
    return jax.lax.fori_loop(0, jnp.where(has_edge.any(), _HALVINGS, 0), halve, edge)


def _rises(values: Array, period: float | None) -> Array:
    rises = jnp.diff(values, axis=0)
    return rises - period * jnp.round(rises / period) if period else rises


def _may_dip(values: Array, margins: Array, period: float | None = None) -> Array:
    """Whether a curve turns enough to cross an edge and come back between two quadrature nodes."""
    widths = np.diff(NODES).reshape(-1, *[1] * (values.ndim - 1))
    second_differences = jnp.abs(jnp.diff(_rises(values, period) / widths, axis=0))
    zero = jnp.zeros_like(second_differences[:1])
    bulge = (
        jnp.concatenate([zero, second_differences]) + jnp.concatenate([second_differences, zero])
    ) * widths
    return bulge > margins[1:] + margins[:-1] + 1e-12 * jnp.abs(values[1:])


def _may_hide(basis: Tiles | Bumps | Spline, values: Array) -> Bool[Array, " runs"]:
    if isinstance(basis, Tiles):
        return _may_dip(values, basis.margin(values), basis.period).any(axis=(0, 1, 2))
    values = values if basis.limits is None else jnp.clip(values, *basis.limits)
    detail = basis.width if isinstance(basis, Bumps) else jnp.diff(basis.knots).min()
    return (jnp.abs(_rises(values, basis.period)) > 3 * detail).any(axis=(0, 1, 2))


def too_coarse(system: System, at_nodes: Fields, covariates: Covariates) -> Bool[Array, " runs"]:
    """Whether a narrow feature of a rate or a wall could lie unseen between quadrature nodes."""
    state, has_detail = at_nodes["state"], lambda basis: isinstance(basis, Tiles | Bumps | Spline)
    risks = [risk for _, risk in _watch(_may_hide, has_detail, system, state, covariates)]
    if (arena := system.model.arena) is not None:
        depth = arena.wall(at_nodes["x"], at_nodes["y"])[0]
        risks.append(_may_dip(depth, jnp.abs(depth) + 1e-4 * arena.size).any(axis=0))
    return jnp.concatenate([jnp.zeros_like(state[0], bool), *risks]).any(axis=0)


def bounded_names(system: System) -> tuple[str, ...]:
    """The covariates whose terms were made or fitted for a range."""
    bases = (use.basis for uses in system.uses() for use in uses)
    return tuple(sorted({basis.name for basis in bases if basis.limits is not None}))


def share_outside(
    system: System, state: Float[Array, "animals runs"], covariates: Covariates
) -> Float[Array, "names runs"]:
    """For each of `bounded_names`, the share of animals beyond the range it was made for."""
    outside = {name: jnp.zeros_like(state, bool) for name in bounded_names(system)}

    def beyond(basis: Basis, value: Array) -> Array:
        return ((value < basis.limits[0]) | (value > basis.limits[1])).any(axis=1)

    for name, is_beyond in _watch(
        beyond, lambda b: b.limits is not None, system, state, covariates
    ):
        outside[name] |= is_beyond.any(axis=0)
    shares = [mask.mean(axis=0, dtype=float) for mask in outside.values()]
    return jnp.stack(shares) if shares else jnp.zeros((0, state.shape[1]))
