"""From covariate values to rows of the design matrix, to linear predictors, and to rates."""

import functools
from collections.abc import Iterable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._markov.arrays import short_sum
from .animal import Animal, Scene
from .bases import FEW, Linear
from .network import Network
from .term import Basis, Local, Part, Term, evolve

Numbers = TypeVar("Numbers", np.ndarray, Array)
_LARGEST_PREDICTOR = 300
# By `Basis.key`: n values, or k × n for a pair covariate. NaN is missing.
Values = Mapping[str, Array]


def values_of(term: Term, scene: Scene, mirror: tuple[str, ...] = ()) -> dict[str, Array]:
    """The term's covariates in a scene. Those named in `mirror` change sign.

    With them come the weights of its looks at the neighbours, which are missing if those are.
    """
    looks = set()

    def read(basis: Basis, me: Animal) -> Array:
        value = basis.read(me)
        looks.update(look.key for look in me._reads.looks)
        return value

    bases = {basis.key: basis for basis in term.bases}
    values = {key: scene.map(functools.partial(read, basis)) for key, basis in bases.items()}
    values |= {key: scene.me[key] for key in sorted(looks & set(scene.me))}
    return {key: -value if key in mirror else value for key, value in values.items()}


def _part_design(part: Part, values: Values, count: int) -> Local:
    if isinstance(part, Network):
        units = part.units([values[basis.key] for basis in part.factors])
        return jax.lax.broadcasted_iota(jnp.int32, units.shape, 0), units
    dtype = jnp.result_type(*values.values(), 1.0)
    columns, heights = jnp.zeros((1, 1, count), jnp.int32), jnp.ones((1, 1, count), dtype)
    for basis in part.factors:
        value = jnp.atleast_2d(values[basis.key])
        missing = jnp.isnan(value)
        basis_columns, basis_heights = basis.local(jnp.where(missing, 0.0, value))
        basis_heights = jnp.where(missing[None], 0.0, basis_heights)
        columns = columns[:, None] * basis.size + basis_columns[None].astype(jnp.int32)
        heights = heights[:, None] * basis_heights[None]
        columns, heights = (a.reshape(-1, *a.shape[2:]) for a in (columns, heights))
    if part.size == 1 and not part.is_discrete:
        return columns[:, 0], short_sum(heights, axis=1)
    # Neighbours become further entries of the row, which sums over them.
    return columns.reshape(-1, count), heights.reshape(-1, count)


def design(term: Term, values: Values, count: int) -> Local:
    """For each of `count` rows, the columns that are not zero and their heights."""
    columns, heights, offset = [], [], 0
    for part in term.parts:
        part_columns, part_heights = _part_design(part, values, count)
        columns.append(part_columns + offset)
        heights.append(part_heights)
        offset += part.size
    return jnp.concatenate(columns), jnp.concatenate(heights)


def is_missing(values: Values, count: int) -> Array:
    """The rows that lack a covariate of the focal animal, or a neighbour that matters."""
    missing = jnp.zeros(count, dtype=bool)
    for value in values.values():
        if value.ndim == 1:
            missing |= jnp.isnan(value)
    return missing


def outline_of(term: Term) -> object:
    """Terms with equal outlines read the same values, and differ only in their own arrays."""
    leaves, structure = jax.tree.flatten(term)
    if any(map(eqx.is_array, jax.tree.leaves([basis.covariate for basis in term.bases]))):
        # Those arrays may be traced, and then cannot be compared.
        return object()
    return structure, [leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves]


def lacks_values(terms: Iterable[Term], scene: Scene) -> Array:
    """`is_missing` for any of the terms, with each covariate traced once."""
    missing, outlines = jnp.zeros(scene.present.shape[1], dtype=bool), []
    for basis in (evolve(basis, coef=None) for term in terms for basis in term.bases):
        if (outline := outline_of(basis)) not in outlines:
            outlines.append(outline)
            missing |= is_missing(values_of(basis, scene), len(missing))
    return missing


def _at(coef: Array, columns: Array) -> Array:
    if len(coef) > FEW:
        return coef[columns]
    picked = jnp.zeros(columns.shape, coef.dtype)
    for column, value in enumerate(jnp.unstack(coef)):
        picked = jax.lax.select(columns == column, jnp.broadcast_to(value, columns.shape), picked)
    return picked


def predictor(term: Term, values: Values, count: int) -> Float[Array, " n"]:
    """The linear predictor. Missing values count as nothing; see `is_missing`."""
    total = jnp.zeros(count, dtype=jnp.result_type(*values.values(), 1.0))
    for part in term.parts:
        if part.coef is None:
            continue
        coef = jnp.asarray(part.coef, dtype=total.dtype).ravel()
        if not part.factors:
            total += coef[0]
            continue
        columns, heights = _part_design(part, values, count)
        if isinstance(part, Network):
            total += coef @ heights
            continue
        # A coefficient of -inf switches a tile off, and must not reach other rows as NaN.
        picked = (
            coef[0] if isinstance(part, Linear) else jnp.where(heights == 0, 0, _at(coef, columns))
        )
        total += short_sum(picked * heights, axis=0)
    return total


def rate(link: str, eta: Array) -> Array:
    return jnp.exp(eta) if link == "exp" else jax.nn.softplus(eta)


def log_rate(link: str, eta: Array) -> Array:
    if link == "exp":
        return eta
    tiny = eta < -30
    return jnp.where(tiny, eta, jnp.log(jax.nn.softplus(jnp.where(tiny, 0.0, eta))))


def rate_and_log_derivative(link: str, eta: Numbers) -> tuple[Numbers, Numbers]:
    """The rate, and the derivative of its logarithm. NumPy arrays stay on the host."""
    xp = jnp if isinstance(eta, Array) else np
    if link == "exp":
        return xp.exp(xp.minimum(eta, _LARGEST_PREDICTOR)), xp.ones(())  # pyright: ignore
    rate = xp.logaddexp(0, xp.maximum(eta, -_LARGEST_PREDICTOR))
    return rate, -xp.expm1(-rate) / rate  # pyright: ignore


def inverse_link(link: str, rate: np.ndarray) -> np.ndarray:
    return np.log(rate) if link == "exp" else rate + np.log(-np.expm1(-rate))
