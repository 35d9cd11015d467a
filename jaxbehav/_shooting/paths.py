"""The path that a law predicts for each segment, and its derivatives.

A `Coding` lays out a law's parameters as one vector, which the optimiser may move freely. Each path
is solved by fixed steps of diffrax's Bogacki–Shampine method, and differentiated in forward mode.
"""

import abc
from collections.abc import Mapping
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._model.animal import Animal, Fields, Names
from .._model.calls import changes
from .._model.kernels import kernel
from .._model.model import Entry, Law
from .._model.term import evolve
from .._model.trainable import parameters_of, with_flat_parameters, with_parameters
from ..laws import Burst, Coast
from .segments import Segments


class NormalPrior(NamedTuple):
    """A Gaussian prior, of infinite width for none. A search starts at its mean."""

    mean: np.ndarray
    width: np.ndarray


class Coding(eqx.Module):
    """The way from a vector to a law."""

    @abc.abstractmethod
    def law(self, vector: Array) -> Law:
        """Return the law with these parameters."""

    @abc.abstractmethod
    def prior(self, segments: Segments) -> NormalPrior:
        """Return the prior of the vector."""


class PlainCoding(Coding):
    """The vector of any law is its floats in a row, starting from their present values."""

    template: Law

    def law(self, vector: Array) -> Law:
        return with_flat_parameters(self.template, vector)

    def prior(self, segments: Segments) -> NormalPrior:
        mean = np.concatenate([np.ravel(v) for v in parameters_of(self.template).values()])
        return NormalPrior(mean.astype(np.float64), np.full(len(mean), np.inf))


# The built-in laws start from the scales of the data, so that units do not matter. Their priors are
# far wider than any useful data set leaves open, and keep a parameter finite that it does not fix.


class CoastCoding(Coding):
    """The vector is the logarithm of the friction."""

    def law(self, vector: Array) -> Coast:
        return evolve(Coast(), friction=jnp.exp(vector[0]))

    def prior(self, segments: Segments) -> NormalPrior:
        return NormalPrior(-np.log([2 * _duration(segments)]), np.array([3.0]))


def _positive(value: Array) -> Array:
    """Map all numbers to positive ones, and those above 3 nearly to themselves."""
    return (value + jnp.sqrt(value**2 + 4)) / 2


class BurstCoding(Coding):
    """k0, k1 and k2 in `units`, turn, and log turn_rate. Positive k0 and k2 keep speed in bounds.

    The three are far from independent, and a search in their logarithms would have to follow a
    narrow, bent valley. A single burst is better described by them, though: if `factored`, the
    thrust is (k0 + gain speed)(1 - speed / top), and the vector begins log k0, log gain, log top.
    """

    units: np.ndarray
    factored: np.ndarray

    def law(self, vector: Array) -> Burst:
        plain = self.units * jnp.stack([_positive(vector[0]), vector[1], _positive(vector[2])])
        k0, gain, top = jnp.exp(vector[:3])
        k0, k1, k2 = jnp.where(self.factored, jnp.stack([k0, gain - k0 / top, gain / top]), plain)
        return evolve(Burst(), k0=k0, k1=k1, k2=k2, turn=vector[3], turn_rate=jnp.exp(vector[4]))

    def prior(self, segments: Segments) -> NormalPrior:
        heading = segments.own["heading"]
        turn = np.median(heading[:, -1] - heading[:, 0])
        mean = np.array([10.0, 0.0, 20.0, turn, np.log(2 / _duration(segments))])
        return NormalPrior(mean, np.array([100.0, 200.0, 200.0, np.pi, 1.5]))


def _duration(segments: Segments) -> float:
    return float(np.median(segments.steps.sum(axis=1)))


def top_speed(law: Burst) -> float:
    """Return the speed at which the thrust is spent."""
    return float((law.k1 + np.sqrt(law.k1**2 + 4 * law.k0 * law.k2)) / (2 * law.k2))


def coding_of(law: Law, segments: Segments) -> Coding:
    if type(law) is Coast:
        return CoastCoding()
    if type(law) is Burst:
        speed = segments.own["speed"].max() or 1.0
        units = 0.02 * np.array([speed, 1, 1 / speed]) / _duration(segments)
        return BurstCoding(units, np.array(False))
    return PlainCoding(with_parameters(law, map(np.asarray, parameters_of(law).values())))


class LawProblem(eqx.Module):
    """One law, and the part that each variable plays in its fit."""

    coding: Coding
    entry: Entry | None  # The model's `on_entry` for the state.
    defaults: dict[str, np.ndarray]  # The hidden variables: those that the tracks do not show.
    names: Names = eqx.field(static=True)
    moved: tuple[str, ...] = eqx.field(static=True)
    compared: tuple[str, ...] = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)  # Each segment has its own start for these.
    anchored: tuple[str, ...] = eqx.field(static=True)  # Entry sets these.


def on_entry(
    problem: LawProblem, law: Law, fields: Fields, others: Fields, present: Array, key: PRNGKeyArray
) -> dict[str, Array]:
    """Return what entering the state sets."""
    entered: dict[str, Array] = {}
    for fn in (getattr(law, "on_entry", None), problem.entry):
        if fn is not None:
            me = Animal({**fields, **entered}, problem.names, others, present)
            entered |= changes(fn(me, key), problem.names)
    return entered


def _start(
    problem: LawProblem, law: Law, segment: Segments, free: Float[Array, " free"]
) -> dict[str, Array]:
    """Return the values at which a segment begins."""
    own, others = jax.tree.map(lambda values: values[0], (segment.own, segment.others))
    start = own | problem.defaults | dict(zip(problem.free, free, strict=True))
    if problem.anchored:
        present = jnp.asarray(segment.present)
        entered = on_entry(problem, law, start, others, present, jax.random.key(0))
        start |= {name: entered[name] for name in problem.anchored}
    return start


def _interpolated(
    fields: Mapping[str, np.ndarray], names: Names, row: Int[Array, ""], share: ArrayLike
) -> dict[str, ArrayLike]:
    """Return the data at a share of the way to the next row. A category holds until then."""
    stepwise = {"state", *dict(names.levels)}
    return {
        k: v[row] if k in stepwise else v[row] + share * (v[row + 1] - v[row])
        for k, v in fields.items()
    }


def _vector_field(
    problem: LawProblem, law: Law, segment: Segments, start: dict[str, Array]
) -> diffrax.ODETerm:
    """Return the law between a row and the next, in time that is rescaled to run from 0 to 1."""
    constants, names = {name: start[name] for name in problem.defaults}, problem.names

    def field(share: ArrayLike, y: Float[Array, " moved"], row: Int[Array, ""]) -> Array:
        own = _interpolated(segment.own, names, row, share) | constants
        own |= dict(zip(problem.moved, y, strict=True))
        others = _interpolated(segment.others, names, row, share)
        rates = changes(law(Animal(own, names, others, jnp.asarray(segment.present))), names)
        return jnp.stack([rates[name] for name in problem.moved]) * segment.steps[row]

    return diffrax.ODETerm(field)


def _substep(
    term: diffrax.ODETerm, y: Float[Array, " moved"], row: Array, part: Array, substeps: Array
) -> tuple[Float[Array, " moved"], Float[Array, " moved"]]:
    """Take one of the equal steps from a row to the next, and estimate its error."""
    solver = diffrax.Bosh3(scan_kind="lax")
    t0, t1 = part / substeps, (part + 1) / substeps
    y, error, *_ = solver.step(term, t0, t1, y, row, solver.init(term, t0, t1, y, row), False)
    return y, jax.lax.stop_gradient(error)


def _solve(
    term: diffrax.ODETerm,
    y: Float[Array, " moved"],
    compared: Int[np.ndarray, " variable"],
    blank: Float[Array, "row variable"],
    rows: Array,
    substeps: Array,
) -> tuple[Float[Array, "row variable"], Float[Array, " moved"]]:
    """Fill the first `rows` rows of `blank` with the path, and sum the solver's error.

    Stepping from row to row keeps the misfit smooth in the parameters, as adaptive steps do not.
    """

    def advance(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, errors, path = carry
        row, part = jnp.divmod(index, substeps)
        y, error = _substep(term, y, row, part, substeps)
        return y, errors + error, path.at[row].set(y[compared])

    _, errors, path = jax.lax.fori_loop(
        jnp.zeros_like(rows), rows * substeps, advance, (y, jnp.zeros_like(y), blank)
    )
    return path, errors


def _misfit(
    problem: LawProblem, vector: Array, segment: Segments, rows: Array, substeps: Array
) -> tuple[Float[Array, "row variable"], Float[Array, " variable"]]:
    """Return path minus data, and the solver's error, in the compared variables."""
    count = len(problem.free)
    law = problem.coding.law(vector[:-count])
    start = _start(problem, law, segment, vector[-count:])
    term = _vector_field(problem, law, segment, start)
    y = jnp.stack([start[name] for name in problem.moved])
    seen = jnp.stack([segment.own[name][1:] for name in problem.compared], axis=1)
    compared = np.array([problem.moved.index(name) for name in problem.compared])
    path, errors = _solve(term, y, compared, jnp.zeros_like(seen), rows, substeps)
    return jnp.where(segment.real[:, None], path - seen, 0.0), jnp.abs(errors[compared])


@kernel
def misfits(
    problem: LawProblem,
    vectors: Float[Array, "segment column"],
    segments: Segments,
    substeps: Array,
) -> tuple[
    Float[Array, "segment row variable column"],
    tuple[Float[Array, "segment row variable"], Float[Array, "segment variable"]],
]:
    """Return the Jacobian, the misfit and the solver's error.

    Each vector has the law's parameters, and then its segment's free starts.
    """
    rows = segments.real.sum(axis=1).max()

    def one(vector: Array, segment: Segments) -> tuple[Array, tuple[Array, Array]]:
        misfit, errors = _misfit(problem, vector, segment, rows, substeps)
        return misfit, (misfit, errors)

    return jax.vmap(jax.jacfwd(one, has_aux=True))(vectors, segments)
