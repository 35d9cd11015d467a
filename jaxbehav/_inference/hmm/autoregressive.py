"""A switching autoregression of the next displacement, in the animal's own frame.

Given the hidden state, a displacement is a regression on the past, so the forward algorithm gives
the likelihood exactly (Hamilton 1989). The sideways mean reads only covariates that change sign in
a mirror, and all else only those that do not. So left and right are tied without further states.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._data.arenas import Arena, require_inside
from ..._data.displacements import (
    LAGS,
    Gait,
    gait_of,
    other_rate,
    own_frames,
    position_axes,
    recalled,
)
from ..._data.edits import DISPLACEMENTS
from ..._data.recording import Recording, axes_in
from ..._data.stretches import paths_of
from ..._data.tracks import Tracks
from ..._data.wording import rounded
from ..._errors import InputError, warn
from ..._model.bases import Hats, Linear
from ..._model.covariate import AnyCovariate, Covariate, as_covariate
from ..._model.model import Model, terms_of, with_terms
from ..._model.own_frame import Group, Neighbor, group, neighbor, own, place
from ..._model.term import Sum, Term, evolve
from ..._processes import Processes
from ...distributions import Displacement
from .parameters import distributions_of, parameters_of, with_parameters

_KNOTS = 4


def _lags(part: str) -> Term:
    return Sum(tuple(Linear(f"{part}_{lag}") for lag in LAGS))


def _curve(covariate: str | Covariate) -> Term:
    return Hats(covariate=as_covariate(covariate), count=_KNOTS)


def _even(arena: Arena | None) -> Term:
    near_place, near_neighbor = _curve(place(arena, "distance")), _curve(neighbor("distance"))
    its_pace = Linear(neighbor("pace"))
    term = _curve("pace") + Linear("pace_10") + Linear("pace_100")
    term += Linear(own("speeding")) + Linear(own("turning"))
    term += near_place + near_place * Linear(place(arena, "ahead"))
    term += near_neighbor + near_neighbor * Linear(neighbor("ahead"))
    term += its_pace + Linear(neighbor("pace_10")) + Linear(neighbor("pace_100"))
    term += Linear(group("ahead")) + Linear(group("heading_ahead"))
    along = Linear(neighbor("heading_ahead"))
    return term + along + along * its_pace


def _odd(arena: Arena | None) -> Term:
    near_place, near_neighbor = _curve(place(arena, "distance")), _curve(neighbor("distance"))
    beside, across = Linear(neighbor("left")), Linear(neighbor("heading_left"))
    steering = near_place * Linear(place(arena, "left"))
    steering += steering * Linear(place(arena, "ahead"))
    steering += near_neighbor * (beside + across)
    steering += beside * Linear(neighbor("ahead")) + across * Linear(neighbor("pace"))
    steering += Linear(group("left")) + Linear(group("heading_left"))
    # A turn by some angle takes a fast animal farther to the side than a slow one.
    return steering + steering * Linear("pace")


def autoregressive(states: int | Sequence[str] = 3, *, arena: Arena | None = None) -> Model:
    """A model of any species' movement, to `fit` to `displacements` and then to `simulate`.

    In each hidden state, the next displacement follows the last three, the pace, the wall, the
    nearest neighbour and the group. So do its spread, and the rates of switching. It treats left
    and right alike. `fit` leaves out what the tracks cannot have, such as neighbours or depth.

    Args:
        states: How many, or their names from the steadiest to the most changeable.
        arena: The walls. Without them, each animal may be drawn to its home: its median position.

    Examples:
        >>> model = jb.autoregressive(states=2, arena=jb.Circle((0, 0), 25))
        >>> list(model.emissions)
        ['forward', 'sideways', 'upward']
    """
    if not isinstance(arena, Arena | None):
        raise InputError(f"arena must be an arena, such as jb.Circle((0, 0), 25), not {arena!r}.")
    even = _even(arena)
    spread = even + Linear(own("advance")) + Linear(own("surge"))
    climbing = _curve(neighbor("distance")) * Linear(neighbor("above"))
    emissions = {
        "forward": Displacement(mean=_lags("forward") + even, sd=even),
        "sideways": Displacement(mean=_lags("sideways") + _odd(arena), sd=spread, odd=True),
        "upward": Displacement(mean=_lags("upward") + _curve("z") + climbing, sd=spread),
    }
    return Model(even, states=states, emissions=emissions, arena=arena)


def parts_moved(model: Model) -> tuple[str, ...]:
    """The parts of a displacement that the model measures. Most models have none."""
    moving = {v for v, _, each in distributions_of(model) if isinstance(each, Displacement)}
    parts = DISPLACEMENTS[: len(moving)]
    if moving != set(parts):
        raise InputError(
            'Displacement serves "forward", then "sideways" in a plane, then "upward" in space, '
            f"but this model has it for {' and '.join(map(repr, sorted(moving)))}."
        )
    return parts


def has_lags(model: Model) -> bool:
    """Whether it is an autoregression of displacements."""
    mean = model.emissions["forward"][model.states[0]].mean if parts_moved(model) else None
    return isinstance(mean, Term) and any(part.label == "forward_1" for part in mean.parts)


def gait_in(model: Model) -> Gait | None:
    """The scales of the tracks that the model was fitted to."""
    scales = model.emissions["forward"][model.states[0]].gait if parts_moved(model) else None
    return None if scales is None else Gait(*scales)


def _with_parts(model: Model, can_have: Callable[[AnyCovariate], bool]) -> Model:
    def kept(term: Term) -> Term:
        return Sum(tuple(p for p in term.parts if all(can_have(b.covariate) for b in p.factors)))

    terms = {where: kept(v) for where, v in parameters_of(model).items() if isinstance(v, Term)}
    rates = {owner: kept(term) for owner, term in terms_of(model).items()}
    return with_parameters(with_terms(model, rates), terms)


def _require_same_gait(model: Model, gait: Gait, tracks: Tracks) -> None:
    fitted, given = len(parts_moved(model)), len(position_axes(tracks))
    if fitted != given:
        raise InputError(
            f"The model moves in {fitted} dimension(s), but these tracks have {given}. Fit it anew."
        )
    if other := other_rate(tracks, gait.interval):
        raise InputError(
            f"The model was fitted to rows that are {rounded(gait.interval, 4)} apart, but these "
            f"are {rounded(other[1], 4)} apart in recording {other[0]!r}, and follow another law. "
            "Use tracks.thin, or fit it anew."
        )
    units = model._length_unit, tracks.length_unit
    if None not in units and units[0] != units[1]:
        raise InputError(
            f"The model was fitted to lengths in {units[0]!r}, but these tracks have {units[1]!r}. "
            "Convert them with tracks.calibrate."
        )


def _require_depth(tracks: Tracks) -> None:
    paths = (path for recording in tracks.recordings for path in paths_of(recording))
    if not any(np.diff(path.position[2]).any() for path in paths):
        raise InputError("No animal ever moves along z. Drop that column, to fit them in a plane.")


def _largest_group(tracks: Tracks, processes: Processes) -> int:
    """The most animals that are seen at one time."""
    axis = position_axes(tracks)[0]
    sizes = [
        (np.isfinite(r.variables[axis]).sum(axis=1).max(), len(r.animals))
        for r in tracks.recordings
    ]
    seen, named = processes.joined(np.array(sizes)).max(axis=0)
    if seen == 1 < named:
        warn(
            "No two animals have a position at the same time, so the model has no neighbours. If "
            "they were together, read them with common_clock=."
        )
    return int(seen)


def adapted(model: Model, tracks: Tracks, processes: Processes) -> Model:
    """Give a model of displacements the tracks' gait, and take out what they cannot have."""
    if not parts_moved(model):
        return model
    if model.arena is not None:
        require_inside(model.arena, tracks)
    if (gait := gait_in(model)) is not None:
        _require_same_gait(model, gait, tracks)
        return model
    if not (lacking := DISPLACEMENTS[len(position_axes(tracks)) :]):
        _require_depth(tracks)
    emissions = {v: dict(each) for v, each in model.emissions.items() if v not in lacking}
    gait = tuple(gait_of(tracks, processes))
    for variable in set(parts_moved(model)) & set(emissions):
        emissions[variable] = {s: evolve(d, gait=gait) for s, d in emissions[variable].items()}
    measured = tuple(variable for variable in model._measured if variable in emissions)
    largest = _largest_group(tracks, processes)

    def can_have(covariate: AnyCovariate) -> bool:
        if covariate == own("turning"):
            return "sideways" not in lacking
        # In a pair, the group is the nearest neighbour once more.
        return largest >= {Neighbor: 2, Group: 3}.get(type(covariate.fn), 1)

    return _with_parts(evolve(model, emissions=emissions, _measured=measured), can_have)


def homes_of(recording: Recording) -> dict[str, np.ndarray]:
    """Each animal's median position, along each axis."""
    homes = {}
    for axis in axes_in(recording.variables)[:2]:
        median = np.ma.median(np.ma.masked_invalid(recording.variables[axis]), axis=0)
        homes[f"home_{axis}"] = np.broadcast_to(median.filled(np.nan), recording.state.shape)
    return homes


def with_pasts(model: Model, tracks: Tracks) -> Tracks:
    """Add all that a model of displacements reads, from the positions and with its own gait.

    So it is the same model in any tracks. A displacement that the user made missing stays so.
    """
    if (gait := gait_in(model)) is None:
        return tracks
    parts, axes = parts_moved(model), position_axes(tracks)

    def changed(recording: Recording) -> Recording:
        grids = own_frames(recording, gait) | homes_of(recording)
        for part in set(parts) & set(recording.variables):
            grids[part][np.isnan(recording.variables[part])] = np.nan
        grids["stride"] = np.broadcast_to(gait.stride, recording.state.shape)
        return recording.replace(variables={**recording.variables, **grids})

    added = *parts, *recalled(len(parts)), *(f"home_{axis}" for axis in axes[:2]), "stride"
    levels = {name: each for name, each in tracks.levels.items() if name not in added}
    variables = tuple(dict.fromkeys((*tracks.variables, *added)))
    return tracks._map_lazily(changed, variables=variables, levels=levels)
