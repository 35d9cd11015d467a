"""The stepped method: a fixed step, at whose end any number of animals may switch.

The laws of motion take one step of Heun's method, with any noise spread evenly over it, and the
rates are those at its midpoint. In a large group, neighbours come from a cell list.
"""

import dataclasses
import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from .._model.model import noisy_variables
from . import edges
from .loop import BAD_MOTION, BAD_RATE, FINISHED, RUNNING, Runs, RunSettings
from .motion import StepPath, advance, bounce, fields_at
from .system import Chosen, Fields, Neighbors, Rates, System

_CELL_BITS = 20


@dataclasses.dataclass(frozen=True)
class SteppedPass:
    """One step. `capacity` is the size of the neighbour lists; with None, all see each other."""

    capacity: int | None

    def _neighbors(self, system: System, fields: Fields) -> tuple[Neighbors | None, Array | int]:
        if (capacity := self.capacity) is None:
            return None, 0
        position = jnp.stack([fields[axis] for axis in system.names.axes])
        index, present, most_neighbors = jax.vmap(
            lambda one: _cell_list(one, system.reach, capacity), in_axes=-1, out_axes=-1
        )(position)
        return Neighbors(index, present), most_neighbors.max()

    def __call__(self, system: System, settings: RunSettings, runs: Runs) -> tuple[Runs, StepPath]:
        draws = runs.draws + 1
        time = _end_of_step(settings, draws)
        near, most_neighbors = self._neighbors(system, runs.fields)
        increments = noise_increments(system, runs.fields, time - runs.time, _keys(runs, draws))
        path = advance(system, diffrax.Heun(), runs.fields, time - runs.time, near, increments)[0]
        rates, outside = _at_midpoint(system, path, near)
        chosen = choose_switches(rates, path.step, _keys(runs, draws))
        end = fields_at(system, path, jnp.ones_like(time))
        status = _status(system, end, rates, finished=time >= settings.duration)
        end = system.switch(end, chosen, _keys(runs, -draws), near)
        end = bounce(system.model.arena, end)
        return _moved_on(runs, end, time, status)._replace(
            draws=draws,
            step=path.step,
            time_outside=runs.time_outside + outside * path.step[None],
            most_neighbors=jnp.maximum(runs.most_neighbors, most_neighbors).astype(
                runs.most_neighbors.dtype
            ),
        ), path


def _end_of_step(settings: RunSettings, number: Int[Array, " runs"]) -> Float[Array, " runs"]:
    is_last = number * settings.step >= settings.duration * (1 - 1e-12)
    return jnp.where(is_last, settings.duration, number * settings.step)


def _keys(runs: Runs, number: Int[Array, " runs"]) -> Key[Array, " runs"]:
    return jax.vmap(jax.random.fold_in)(runs.key, number)


def noise_increments(
    system: System, fields: Fields, step: Float[Array, " runs"], keys: Key[Array, " runs"]
) -> Fields:
    """What the noise in the motion adds in a step. A speed along a heading stays above zero."""
    noise, state, increments = system.model.noise, fields["state"], {}
    if noise is None:
        return increments
    for number, name in enumerate(noisy_variables(noise)):
        sds = [noise.motion.get(label, {}).get(name, 0.0) for label in system.names.states]
        normal = jax.vmap(
            lambda key, n=number: jax.random.normal(jax.random.fold_in(key, n), (len(state),)),
            out_axes=1,
        )(keys)
        increments[name] = jnp.asarray(sds)[state.astype(int)] * jnp.sqrt(step)[None] * normal
    if "speed" in increments and "heading" in fields:
        increments["speed"] = jnp.abs(fields["speed"] + increments["speed"]) - fields["speed"]
    return increments


def _at_midpoint(
    system: System, path: StepPath, near: Neighbors | None
) -> tuple[Rates, Float[Array, "names runs"]]:
    """The rates, and the share of animals beyond the range of each bounded covariate."""
    middle = fields_at(system, path, jnp.full_like(path.step, 0.5))
    state, covariates = middle["state"], system.covariates(middle, near)
    return system.rates(state, covariates), edges.share_outside(system, state, covariates)


def choose_switches(rates: Rates, step: Float[Array, " runs"], keys: Key[Array, " runs"]) -> Chosen:
    """Each animal switches with probability 1 - exp(-total rate × step).

    One uniform number decides both whether it does, and by which transition.
    """
    count, total = len(rates[0]), jnp.asarray(sum(rates))
    uniform = jax.vmap(lambda key: jax.random.uniform(key, (count,)), out_axes=1)(keys)
    ticket = uniform / -jnp.expm1(-total * step[None]) * total
    upto = list(itertools.accumulate(rates, initial=jnp.zeros_like(total)))
    return [(low <= ticket) & (ticket < high) for low, high in itertools.pairwise(upto)]


def _status(
    system: System, end: Fields, rates: Rates, finished: Bool[Array, " runs"]
) -> Int[Array, " runs"]:
    finite = [jnp.isfinite(end[key]).all(axis=0) for key in ("state", *system.moved)]
    status = jnp.where(finished, FINISHED, RUNNING)
    status = jnp.where(jnp.isfinite(sum(rates)).all(axis=0), status, BAD_RATE)
    return jnp.where(jnp.stack(finite).all(axis=0), status, BAD_MOTION)


def _moved_on(
    runs: Runs, end: Fields, time: Float[Array, " runs"], status: Int[Array, " runs"]
) -> Runs:
    """A run that has failed stays where it was, for the error to describe."""
    failed = status > FINISHED
    return runs._replace(
        fields={key: jnp.where(failed[None], old, end[key]) for key, old in runs.fields.items()},
        time=jnp.where(failed, runs.time, time),
        status=status.astype(runs.status.dtype),
    )


def _cell_list(
    position: Float[Array, "axes animals"], reach: float, capacity: int
) -> tuple[Int[Array, "animals k"], Bool[Array, "animals k"], Int[Array, ""]]:
    """Candidates for each animal's neighbours: those in its own cell and the cells around it.

    Sorted by cell, three cells in a line are one slice, of which `capacity` animals are kept.
    """
    count = position.shape[1]
    code, middle = _cell_codes(position, reach)
    ranked, order = jax.lax.sort_key_val(code, jnp.arange(count, dtype=jnp.int32))
    first, end = jnp.searchsorted(ranked, jnp.stack([middle - 1, middle + 2]))
    place = first[..., None] + jnp.arange(capacity, dtype=first.dtype)[None, None]
    index = order[jnp.minimum(place, count - 1)].reshape(count, -1)
    present = (place < end[..., None]).reshape(count, -1) & (index != jnp.arange(count)[:, None])
    return index, present, (end - first).max()


def _cell_codes(
    position: Float[Array, "axes animals"], reach: float
) -> tuple[Int[Array, " animals"], Int[Array, "animals lines"]]:
    """The code of each animal's cell, and that of the middle of each line of three around it."""
    axes = len(position)
    cell = jnp.floor((position - position.min(axis=1, keepdims=True)) / reach)
    cell = jnp.clip(cell, 0, 2**_CELL_BITS - 3).astype(jnp.int64) + 1
    strides = 2 ** (_CELL_BITS * np.arange(axes, dtype=np.int64))
    code = (cell * strides[:, None]).sum(axis=0)
    lines = [np.dot(shift, strides[1:]) for shift in itertools.product((-1, 0, 1), repeat=axes - 1)]
    return code, code[:, None] + np.array(lines, dtype=np.int64)[None]
