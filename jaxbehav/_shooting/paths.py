"""The path that a law predicts for each segment, and its derivatives.

Each is solved by fixed steps of diffrax's Bogacki–Shampine method, and differentiated in forward
mode.
"""

from collections.abc import Mapping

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
from .parametrization import Coding
from .segments import Segments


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
