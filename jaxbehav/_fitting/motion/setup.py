"""From a model, its state and tracks to the loss that `fit_motion` lowers."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._data.edits import KINEMATIC
from ..._data.tracks import Tracks
from ..._errors import InputError, listing, unknown
from ..._model.animal import Names, Reads
from ..._model.calls import defaults_of, entry_writes, law_moves
from ..._model.model import Model
from ..._model.term import evolve
from ...laws import Burst
from .parameters import Guess, coding_of
from .paths import Problem, on_entry
from .pieces import Needs, Pieces, cut_pieces
from .search import Objective


def _compared(moved: list[str], chosen: Sequence[str] | None, what: str) -> tuple[str, ...]:
    if chosen is not None:
        moved = [name for name in moved if name in chosen]
    elif {"x", "y"} <= set(moved):
        # These were smoothed across the switches, which would bias every parameter.
        moved = [name for name in moved if name not in KINEMATIC]
    if not moved:
        among = "the tracks" if chosen is None else f"variables={listing(chosen)}"
        raise InputError(f"{what} moves none of the variables of {among}, so it cannot be fitted.")
    return tuple(moved)


def _entry_draws(problem: Problem, law: Any, pieces: Pieces) -> dict[str, np.ndarray]:
    """What entry sets in the first piece, under many keys."""
    own, others = jax.tree.map(lambda values: values[0, 0], (pieces.own, pieces.others))

    def draw(seed: Any) -> dict:
        fields, key = own | problem.defaults, jax.random.key(seed)
        return on_entry(problem, law, fields, others, pieces.present[0], key)

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(np.arange(256)))


def objective_of(
    model: Model,
    tracks: Tracks,
    states: tuple[str, ...],
    variables: Sequence[str] | None,
    max_gap: float | None,
) -> Objective:
    what, law = f"The law of motion for {listing(states)}", model.motion[states[0]]
    if not set(states) & set(tracks.states):
        hint = "" if tracks.states else " Label the tracks first."
        raise InputError(f"{what} has no bouts. {unknown('state', states[0], tracks.states)}{hint}")
    variables = [variables] if isinstance(variables, str) else variables
    tracks._require(*(variables or ()), purpose="fit_motion")
    law = evolve(law, draws=None, entry_speeds=None) if type(law) is Burst else law
    defaults = {k: np.array(v, float) for k, v in defaults_of(*model.motion.values(), law).items()}
    known = tuple(dict.fromkeys((*tracks.states, *model.states)))
    names = Names(
        known, tuple(dict.fromkeys((*tracks.variables, *defaults))), tuple(tracks.levels.items())
    )
    reads = Reads()
    moved = sorted(law_moves(law, what, names, reads))
    hidden = {name: defaults[name] for name in sorted({*reads.own, *moved} & set(defaults))}
    entered: set[str] = set()
    entry = model.on_entry.get(states[0])
    for fn in (getattr(law, "on_entry", None), entry) if hidden else ():
        if fn is not None:
            entered |= entry_writes(fn, states[0], names, reads)
    for name in sorted(reads.other & set(defaults)):
        raise InputError(f"{what} reads a neighbour's hidden {name!r}, so it cannot be fitted.")
    seen = [name for name in moved if name not in hidden]
    compared = _compared(seen, variables, what)
    own = tuple(sorted({*reads.own, *moved} - set(defaults)))
    other = tuple(sorted(reads.other or ({"state"} if reads.reach else ())))
    # A hidden variable that entry does not set has a past that the tracks do not show.
    carried = [name for name in hidden if name not in entered]
    least_rows = (len(seen + carried) + (entry is not None)) // len(compared) + 1
    needs = Needs(states, own, other, bool(hidden.keys() & entered), least_rows)
    pieces = cut_pieces(tracks, needs, model.arena, max_gap)
    if pieces is None:
        raise InputError(
            f"{what} needs bouts of {least_rows} or more rows with {listing(own)}, and there is "
            "none. Use more data, or a higher frame rate."
        )
    count = len(pieces.steps)
    starts = {n: (pieces.own[n][:, 0], np.std(pieces.own[n]) or 1.0) for n in seen}
    starts |= {n: (np.full(count, hidden[n]), max(abs(float(hidden[n])), 1.0)) for n in carried}
    # on_entry may have read more of them than the law does.
    needed = {name: defaults[name] for name in sorted({*reads.own, *moved} & set(defaults))}
    problem = Problem(coding_of(law, pieces), entry, needed, names, tuple(moved), compared, (), ())
    if needs.anchored and (type(law) is not Burst or entry is not None):
        for name, draws in _entry_draws(problem, law, pieces).items():
            if name in hidden and np.ptp(draws) > 0:
                starts[name] = np.full(count, draws.mean()), draws.std()
    anchored = tuple(name for name in hidden if name not in starts)
    problem = dataclasses.replace(problem, free=tuple(starts), anchored=anchored)
    mean, width = (np.array(column).T for column in zip(*starts.values(), strict=True))
    travel = np.array([np.ptp(pieces.own[name], axis=1).mean() or 1.0 for name in compared])
    return Objective(problem, pieces, Guess(mean, np.tile(width, (count, 1))), 0.1 * travel)
