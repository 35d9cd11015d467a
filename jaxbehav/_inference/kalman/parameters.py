"""All that a fit estimates besides the terms, as one vector: laws, noise and the draws' levels.

`rows_of` reports them for `Fit.parameters()`.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._model.calls import defaults_of
from ..._model.distribution import from_link
from ..._model.entry_terms import (
    Channel,
    draws_of,
    entry_parameters,
    level_of,
    sharing_states,
    with_entry_parameters,
)
from ..._model.model import Model, Noise
from ..._model.term import Sum, Term, evolve
from ..._model.trainable import flat_names, with_flat_parameters
from ...laws import Burst, Coast
from ..fit_tables import off_link
from .series import Scales
from .state_space import Params, Space, values_of

LAW, TRACKING, MOTION, OUTLIERS, ENTRY = "law", "tracking", "motion", "outliers", "entry"
_NOT_NEGATIVE = {Coast: ("friction",), Burst: ("k0", "k2", "turn_rate")}
# The tracker is never taken to be surer than this share of a large step.
_FINEST = 1e-3
_MOST_SLOWING = 3.0
_FEWEST_OUTLIERS, _MOST_OUTLIERS = 1e-7, 0.15
_Z = 1.959964


class Unknown(NamedTuple):
    """`places` are its copies in the flat `Params`, which the draws' channels follow."""

    kind: str
    # For each copy: the state and the name under which it is reported, and its sign.
    labels: tuple[tuple[str | None, str], ...]
    places: tuple[int, ...]
    signs: tuple[float, ...]
    lowest: float
    highest: float
    is_log: bool
    # Whether it tells left from right, or a kick from a brake.
    keeps_sign: bool


class _Copy(NamedTuple):
    """Those of one kind that have the same `identity` are fitted as one."""

    kind: str
    identity: tuple
    label: tuple[str | None, str]
    sign: float = 1.0
    lowest: float = -np.inf
    highest: float = np.inf
    is_log: bool = False
    keeps_sign: bool = False


def flat(values: Params) -> np.ndarray:
    """Join the parts into one vector. Any axis of lanes stays."""
    lanes = np.shape(values.outliers)
    return np.concatenate([np.reshape(part, (-1, *lanes)) for part in values if np.size(part)])


def _mirror_images(model: Model) -> dict[str, str]:
    """For a burst that starts as the mirror image of an earlier one, find that one's state."""
    laws = ((state, model.motion.get(state)) for state in model.states)
    bursts = {state: law for state, law in laws if isinstance(law, Burst) and law.turn}
    return {
        state: first
        for first, state in reversed(list(itertools.combinations(bursts, 2)))
        if repr(bursts[state]) == repr(evolve(bursts[first], turn=-bursts[first].turn))
    }


def _lowest(started: Model, state: str, name: str) -> float:
    """A large turn that is hardly begun moves like a small one, so a drawn turn keeps its pace.

    One that has been fitted has slowed all that it may.
    """
    law, draws = started.motion[state], draws_of(started).get(state)
    is_drawn = draws is not None and "burst_turn" in draws.distributions
    if isinstance(law, Burst) and name == "turn_rate" and is_drawn:
        return float(law.turn_rate) / (1.0 if started._interval else _MOST_SLOWING)
    return 0.0 if name in _NOT_NEGATIVE.get(type(law), ()) else -np.inf


def _of_laws(model: Model, started: Model, images: dict[str, str]) -> Iterator[_Copy]:
    """One law object that serves several states is fitted to all of them."""
    for state in (state for state in model.states if state in model.motion):
        law = model.motion[images.get(state, state)]
        for name in flat_names(law):
            lowest = _lowest(started, state, name)
            is_side = name == "turn" and state in (*images, *images.values())
            sign = -1.0 if is_side and state in images else 1.0
            yield _Copy(LAW, (id(law), name), (state, name), sign, lowest, keeps_sign=is_side)


def _of_noise(
    model: Model, images: dict[str, str], space: Space, scales: Scales
) -> Iterator[_Copy | None]:
    """For animals that steer, no direction in the plane is special. None is for a noise of zero."""
    alike = {"y": "x"} if space.steers else {}
    for name, change in zip(space.variables, scales.change, strict=False):
        label, lowest = (None, f"{name}.tracking_noise"), (_FINEST * change) ** 2
        yield _Copy(TRACKING, (alike.get(name, name),), label, lowest=lowest)
    # A law's own hidden variables are set on entry, and so have their noise from there.
    exempt = defaults_of(*model.motion.values())
    for name, state in itertools.product(space.variables, model.states):
        identity = images.get(state, state), alike.get(name, name)
        label = state, f"{name}.motion_noise"
        yield None if name in exempt else _Copy(MOTION, identity, label, lowest=0.0)
    yield _Copy(OUTLIERS, (), (None, "wild"), lowest=_FEWEST_OUTLIERS, highest=_MOST_OUTLIERS)
    label = None, "lengthwise.tracking_noise"
    yield _Copy(TRACKING, (), label, lowest=0.0) if space.steers else None


def _of_draws(model: Model) -> Iterator[_Copy]:
    for channel in entry_parameters(model):
        sharing = (draws_of(model)[state] for state in sharing_states(model, channel.state))
        is_mirrored = any(channel.variable in draws.mirror for draws in sharing)
        keeps_sign = (is_mirrored or channel.variable == "burst_k0") and channel.link != "log"
        yield _Copy(
            ENTRY, channel, channel.owner, is_log=channel.link == "log", keeps_sign=keeps_sign
        )


def _with_level(channel: Channel, parameter: object, level: float) -> object:
    if isinstance(parameter, Term):
        return Sum((parameter.parts[0].with_coef(level), *parameter.parts[1:]))
    return np.array(from_link(channel.link, level), float)


@dataclasses.dataclass(frozen=True)
class MotionUnknowns:
    space: Space
    each: tuple[Unknown, ...]

    def __len__(self) -> int:
        return len(self.each)

    def column(self, field: str) -> np.ndarray:
        return np.array([getattr(unknown, field) for unknown in self.each])

    def _all_of(self, model: Model) -> np.ndarray:
        levels = [level_of(*item) for item in entry_parameters(model).items()]
        return np.concatenate([flat(values_of(model, self.space)), levels])

    def vector_of(self, model: Model) -> np.ndarray:
        return self._all_of(model)[[unknown.places[0] for unknown in self.each]]

    def facing_like(self, model: Model, started: Model) -> Model:
        """Restore the signs that the first steps of a fit could otherwise lose.

        Two mirror images can trade places without loss, and left would then mean right. A thrust
        that has turned negative is caught on a lower optimum, where bursts hide in the rests.
        """
        vector = self.vector_of(model)
        has_flipped = self.column("keeps_sign") & (vector * self.vector_of(started) < 0)
        return self.model_at(model, np.where(has_flipped, -vector, vector))

    def scores(self, gradients: np.ndarray) -> np.ndarray:
        """Gather the gradients by every place, as places × lanes, into lanes × unknowns."""
        return np.array(
            [unknown.signs @ gradients[list(unknown.places)] for unknown in self.each]
        ).T

    def model_at(self, model: Model, vector: np.ndarray) -> Model:
        """The vector is clipped to its bounds, as even rounding can take a variance below zero."""
        numbers = self._all_of(model)
        vector = vector.clip(self.column("lowest"), self.column("highest"))
        for unknown, value in zip(self.each, vector, strict=True):
            numbers[list(unknown.places)] = value * np.array(unknown.signs)
        *parts, levels = np.split(
            numbers, np.cumsum([a.size for a in values_of(model, self.space)])
        )
        values = Params(*parts)  # pyright: ignore
        noise = _noise_at(values, model.states, self.space)
        return evolve(_with_levels(model, levels), motion=_laws_at(model, parts[0]), noise=noise)


def _noise_at(values: Params, states: tuple[str, ...], space: Space) -> Noise:
    """Each part of `values` is flat."""
    by_state = zip(states, np.sqrt(values.motion).reshape(-1, len(states)).T, strict=True)
    return Noise(
        tracking=dict(zip(space.variables, np.sqrt(values.tracking), strict=False)),
        motion={
            state: {name: sd for name, sd in zip(space.variables, sds, strict=True) if sd}
            for state, sds in by_state
        },
        wild=values.outliers[0],
        lengthwise=values.lengthwise[0] ** 0.5,
    )


def _with_levels(model: Model, levels: np.ndarray) -> Model:
    drawn = zip(entry_parameters(model).items(), levels, strict=True)
    return with_entry_parameters(model, {c: _with_level(c, p, level) for (c, p), level in drawn})


def _laws_at(model: Model, numbers: np.ndarray) -> dict:
    laws = {}
    for law in (model.motion[state] for state in model.states if state in model.motion):
        laws.setdefault(id(law), with_flat_parameters(law, numbers))
        numbers = numbers[len(flat_names(law)) :]
    return {state: laws[id(law)] for state, law in model.motion.items()}


def unknowns_of(given: Model, started: Model, space: Space, scales: Scales) -> MotionUnknowns:
    """The `given` laws show which states share theirs."""
    model = evolve(started, motion=given.motion)
    images, alike = _mirror_images(model), {}
    copies = (
        *_of_laws(model, started, images),
        *_of_noise(model, images, space, scales),
        *_of_draws(model),
    )
    for place, copy in enumerate(copies):
        if copy is not None:
            alike.setdefault((copy.kind, copy.identity), {})[place] = copy
    each = []
    for group in alike.values():
        kinds, _, labels, signs, *rest = zip(*group.values(), strict=True)
        signs = tuple(sign * signs[0] for sign in signs)
        each.append(Unknown(kinds[0], labels, tuple(group), signs, *(field[0] for field in rest)))
    return MotionUnknowns(space, tuple(each))


def _summary(unknown: Unknown, value: float, error: float) -> tuple[float, ...]:
    """Return the estimate, its standard error and its interval. Noise is fitted as a variance."""
    ends = np.clip(value + _Z * error * np.array([-1, 1]), unknown.lowest, unknown.highest)
    if unknown.kind in (TRACKING, MOTION):
        return value**0.5, (value + error) ** 0.5 - value**0.5, *ends**0.5
    return value, error, *ends


def rows_of(model: Model, unknowns: MotionUnknowns, errors: np.ndarray) -> list[tuple]:
    """A draw's parameter that is a term has its rows from its regression."""
    channels = {
        channel.owner: (channel, given) for channel, given in entry_parameters(model).items()
    }
    overruled = {
        (state, "turn")
        for state, draws in draws_of(model).items()
        if "burst_turn" in draws.distributions and type(model.motion.get(state)) is Burst
    }
    rows = []
    for unknown, value, error in zip(unknowns.each, unknowns.vector_of(model), errors, strict=True):
        for (state, name), sign in zip(unknown.labels, unknown.signs, strict=True):
            if unknown.kind == ENTRY:
                channel, parameter = channels[state or "", name]
                if not isinstance(parameter, Term):
                    level = _summary(unknown, level_of(channel, parameter), float(error))
                    rows.append((state, name, *off_link(channel.link, level)))
            elif (state, name) not in overruled:
                rows.append((state, name, *_summary(unknown, sign * float(value), float(error))))
    return rows
