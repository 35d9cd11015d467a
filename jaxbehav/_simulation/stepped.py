"""One pass of the stepped method: a fixed step, at whose end any number of animals may switch."""

import dataclasses
import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import edges, walls
from .flow import Path, advance, fields_at
from .loop import BAD_MOTION, BAD_RATE, FINISHED, RUNNING, Runs, Settings
from .system import Fields, Neighbors, System

_CELL_BITS = 20


def _cell_list(position: Float[Array, "axes animals"], reach: float, room: int) -> tuple:
    """Candidates for each animal's neighbours: those in its own cell and the cells around it.

    Sorted by cell, three cells in a line are one slice, of which `room` animals are kept.
    """
    axes, count = position.shape
    cell = jnp.floor((position - position.min(axis=1, keepdims=True)) / reach)
    cell = jnp.clip(cell, 0, 2**_CELL_BITS - 3).astype(jnp.int64) + 1
    strides = 2 ** (_CELL_BITS * np.arange(axes, dtype=np.int64))
    code = (cell * strides[:, None]).sum(axis=0)
    ranked, order = jax.lax.sort_key_val(code, jnp.arange(count, dtype=jnp.int32))
    lines = [np.dot(shift, strides[1:]) for shift in itertools.product((-1, 0, 1), repeat=axes - 1)]
    middle = code[:, None] + np.array(lines, dtype=np.int64)[None]
    first, end = jnp.searchsorted(ranked, jnp.stack([middle - 1, middle + 2]))
    place = first[..., None] + jnp.arange(room, dtype=first.dtype)[None, None]
    index = order[jnp.minimum(place, count - 1)].reshape(count, -1)
    present = (place < end[..., None]).reshape(count, -1) & (index != jnp.arange(count)[:, None])
    return index, present, (end - first).max()


@dataclasses.dataclass(frozen=True)
class SteppedPass:
    """`room` is the size of the neighbour lists. With None, every animal sees every other."""

    room: int | None

    def _neighbors(self, system: System, fields: Fields) -> tuple[Neighbors | None, Array | int]:
        if (room := self.room) is None:
            return None, 0
        position = jnp.stack([fields[axis] for axis in system.names.axes])
        index, present, crowd = jax.vmap(
            lambda one: _cell_list(one, system.reach, room), in_axes=-1, out_axes=-1
        )(position)
        return Neighbors(index, present), crowd.max()

    def __call__(self, system: System, settings: Settings, runs: Runs) -> tuple[Runs, Path]:
        draws = runs.draws + 1
        finished = draws * settings.step >= settings.duration * (1 - 1e-12)
        time = jnp.where(finished, settings.duration, draws * settings.step)
        step = time - runs.time
        near, crowd = self._neighbors(system, runs.fields)
        path, _ = advance(system, diffrax.Heun(), runs.fields, step, near)
        middle = fields_at(system, path, jnp.full_like(step, 0.5))
        covariates = system.covariates(middle, near)
        rates = system.rates(middle["state"], covariates)

        keys = jax.vmap(jax.random.fold_in)(runs.key, draws)
        count, total = len(rates[0]), jnp.asarray(sum(rates))
        uniform = jax.vmap(lambda key: jax.random.uniform(key, (count,)), out_axes=1)(keys)
        ticket = uniform / -jnp.expm1(-total * step[None]) * total
        upto = list(itertools.accumulate(rates, initial=jnp.zeros_like(total)))
        chosen = [(low <= ticket) & (ticket < high) for low, high in itertools.pairwise(upto)]

        end = fields_at(system, path, jnp.ones_like(step))
        moved_well = jnp.stack([jnp.isfinite(end[k]).all(0) for k in ("state", *system.moved)]).all(
            0
        )
        status = jnp.where(finished, FINISHED, RUNNING)
        status = jnp.where(jnp.isfinite(total).all(axis=0), status, BAD_RATE)
        status = jnp.where(moved_well, status, BAD_MOTION)
        entry_keys = jax.vmap(jax.random.fold_in)(runs.key, -draws)
        fields = walls.bounce(system.model.arena, system.switch(end, chosen, entry_keys, near))
        failed = status > FINISHED
        return runs._replace(
            fields={k: jnp.where(failed[None], old, fields[k]) for k, old in runs.fields.items()},
            time=jnp.where(failed, runs.time, time),
            status=status.astype(runs.status.dtype),
            draws=draws,
            step=step,
            time_outside=runs.time_outside
            + edges.share_outside(system, middle["state"], covariates) * step[None],
            crowd=jnp.maximum(runs.crowd, crowd).astype(runs.crowd.dtype),
        ), path
