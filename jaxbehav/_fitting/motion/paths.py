"""The path that a law predicts for each piece, and its derivatives, through diffrax."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.animal import Animal, Names
from ..._model.calls import changes
from ..._model.kernels import kernel
from .parameters import Coding
from .pieces import Pieces


class Problem(eqx.Module):
    """One law, and the part that each variable plays in its fit."""

    coding: Coding
    entry: Callable | None  # The model's `on_entry` for the state.
    defaults: dict[str, Any]  # The hidden variables: those that the tracks do not show.
    names: Names = eqx.field(static=True)
    moved: tuple[str, ...] = eqx.field(static=True)
    compared: tuple[str, ...] = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)  # Each piece has a start of its own for these.
    anchored: tuple[str, ...] = eqx.field(static=True)  # Entry sets these.


def on_entry(
    problem: Problem, law: Any, fields: dict, others: dict, present: Any, key: Any
) -> dict:
    """What entering the state sets."""
    entered: dict[str, Array] = {}
    for fn in (getattr(law, "on_entry", None), problem.entry):
        if fn is not None:
            me = Animal(fields | entered, problem.names, others, present)
            entered |= changes(fn(me, key), problem.names)
    return entered


def _path(
    problem: Problem, vector: Array, piece: Pieces, rows: Array, substeps: Array
) -> tuple[Array, Array]:
    """The misfit, rows × compared variables, and the solver's summed error in each variable."""
    count = len(problem.free)
    law, names = problem.coding.law(vector[:-count]), problem.names
    own, others = jax.tree.map(lambda values: values[0], (piece.own, piece.others))
    start = own | problem.defaults | dict(zip(problem.free, vector[-count:], strict=True))
    if problem.anchored:
        entered = on_entry(problem, law, start, others, piece.present, jax.random.key(0))
        start |= {name: entered[name] for name in problem.anchored}
    constants = {name: start[name] for name in problem.defaults}
    stepwise = {"state", *dict(names.levels)}

    compared = np.array([problem.moved.index(name) for name in problem.compared])

    def field(share: Any, y: Array, row: Any) -> Array:
        def between(fields: dict) -> dict:
            return {
                k: v[row] if k in stepwise else v[row] + share * (v[row + 1] - v[row])
                for k, v in fields.items()
            }

        own = between(piece.own) | constants | dict(zip(problem.moved, y, strict=True))
        rates = changes(
            law(Animal(own, names, between(piece.others), jnp.asarray(piece.present))), names
        )
        return jnp.stack([rates[name] for name in problem.moved]) * piece.steps[row]

    # Stepping from row to row keeps the misfit smooth in the parameters, as adaptive steps do not.
    term, solver = diffrax.ODETerm(field), diffrax.Bosh3(scan_kind="lax")

    def advance(index: Array, carry: Any) -> Any:
        (y, errors, path), (row, part) = carry, jnp.divmod(index, substeps)
        t0, t1 = part / substeps, (part + 1) / substeps
        y, error, *_ = solver.step(term, t0, t1, y, row, solver.init(term, t0, t1, y, row), False)
        return y, errors + jax.lax.stop_gradient(error), path.at[row].set(y[compared])

    y = jnp.stack([start[name] for name in problem.moved])
    seen = jnp.stack([piece.own[name][1:] for name in problem.compared], axis=1)
    first = y, jnp.zeros_like(y), jnp.zeros_like(seen)
    _, errors, path = jax.lax.fori_loop(jnp.zeros_like(rows), rows * substeps, advance, first)
    return jnp.where(piece.real[:, None], path - seen, 0.0), jnp.abs(errors[compared])


@kernel
def misfits(
    problem: Problem, vectors: Float[Array, "piece column"], pieces: Pieces, substeps: Array
) -> tuple[
    Float[Array, "piece row variable column"],
    tuple[Float[Array, "piece row variable"], Float[Array, "piece variable"]],
]:
    """The Jacobian, the misfit and the solver's error. A vector is parameters, then free starts."""

    rows = pieces.real.sum(axis=1).max()

    def one(vector: Array, piece: Pieces) -> Any:
        misfit, errors = _path(problem, vector, piece, rows, substeps)
        return misfit, (misfit, errors)

    return jax.vmap(jax.jacfwd(one, has_aux=True))(vectors, pieces)
