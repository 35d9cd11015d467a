"""`Tumble` and `fit_tumble`: a state in which the animal turns left and right, unseen.

To be simulated, the tumble is opened into two turning states, which are then merged again.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.recording import recode
from .._data.tracks import Tracks
from .._errors import InputError, require_count, require_positive, unknown, warn
from .._keys import KeyLike, as_generator, as_key
from .._model.animal import Animal, parse_memory
from .._model.calls import entries_of, rate_reads
from .._model.model import Model, Shared, owner_of
from .._model.term import Intercept, evolve
from .._simulation.master_equation import density
from .._simulation.simulate import simulate
from .._simulation.start import system_and_starts
from .._simulation.system import System
from .quadrature import TumbleBouts, bouts_of, spread_recordings
from .telegraph import estimate_rate_and_speed, symmetry_p_value

_FEWEST = 30
# The relative standard error past which an estimate is called loose.
_LOOSE = 0.25
# Fewer frames than this in the usual tumble bias the estimates by more than a few percent.
_FEW_FRAMES = 10
_LOPSIDED = 1e-4


class _TumbleTurn(eqx.Module):
    variable: str = eqx.field(static=True)
    speed: np.ndarray

    def __call__(self, me: Animal) -> dict[str, np.ndarray]:
        return {self.variable: self.speed}


def _require_openable(system: System, state: str) -> None:
    """Refuse whatever would tell a hidden reversal from going on in the tumble."""
    model, names = system.model, system.names
    if state not in model.states:
        raise InputError(f"The model has no tumble. {unknown('state', state, model.states)}")
    exits = {p: model.rates[owner_of(model, p)[0]] for p in model.transitions if p[0] == state}
    shared = [(p, owner_of(model, p)[0]) for p in model.transitions if owner_of(model, p)[0] != p]
    faults = {
        'link="softplus"': model.link != "exp",
        f"a law of motion for {state!r}": state in model.motion,
        f"on_entry for {state!r}": state in entries_of(model),
        f"a Shared rate into or out of {state!r}": any(state in a + b for a, b in shared),
        f"dwell in a rate out of {state!r}": "dwell" in rate_reads(Model(exits), names).own,
        "is_in or a fading memory": any(k == "state" or parse_memory(k) for k in system.read),
    }
    for fault in (fault for fault, is_there in faults.items() if is_there):
        raise InputError(
            f"A model with {fault} cannot be simulated with a hidden tumble. Write it with left "
            "and right as states of their own, and use jb.simulate."
        )


def _opened(model: Model, state: str, inner: Model) -> Model:
    """`model`, with the states of `inner` in the place of `state`."""
    left, right = inner.states
    rates = {}
    for source, target in model.transitions:
        rate = model.rates[source, target]
        if target == state:
            rates[source, left] = rate + Intercept(-math.log(2))
            rates[source, right] = Shared((source, left))
        elif source == state:
            rates[left, target], rates[right, target] = rate, Shared((left, target))
        else:
            rates[source, target] = rate
    whole = Model(
        rates | inner.rates,
        motion=model.motion | inner.motion,
        on_entry=model.on_entry,
        arena=model.arena,
    )
    return evolve(whole, time_unit=model.time_unit)


def _with_sides(
    start: Mapping[str, ArrayLike],
    state: str,
    sides: tuple[str, ...],
    runs: int,
    random: np.random.Generator,
) -> dict[str, ArrayLike]:
    """An animal that starts in the tumble turns either way with equal probability."""
    animals = max(np.atleast_1d(value).shape[-1] for value in start.values())
    drawn = random.choice(sides, (runs, animals))
    given = np.asarray(start["state"]).astype(str)
    return {**start, "state": np.where(given == state, drawn, given)}


def _state_code(tracks: Tracks, state: str, variable: str) -> int:
    if not isinstance(tracks, Tracks):
        raise InputError(f"Expected Tracks, not a {type(tracks).__name__}.")
    if state not in tracks.states:
        raise InputError(
            f"{unknown('state', state, tracks.states)} Name the tumble with state=, or merge "
            f'states into it: tracks.label({{"left": "{state}", "right": "{state}"}}).'
        )
    tracks._require(variable, purpose="A tumble")
    if variable in tracks.levels:
        raise InputError(f"{variable!r} holds text, but a tumble turns an angle in radians.")
    return tracks.states.index(state)


def _checked_bouts(tracks: Tracks, state: str, variable: str) -> list[TumbleBouts]:
    """The bouts of each recording, with a warning if they break the model of a tumble."""
    code = _state_code(tracks, state, variable)
    bouts = [bouts_of(r, code, variable, tracks.exact_times) for r in tracks.recordings]
    entry, exit = np.concatenate([(b.entry_angle, b.exit_angle) for b in bouts], axis=1)
    seen = np.isfinite(exit - entry)
    if seen.sum() < _FEWEST:
        return bouts
    if symmetry_p_value(entry[seen], (exit - entry)[seen]) < _LOPSIDED:
        warn(
            f"Bouts of {state!r} favour one side, or some values of {variable!r}, beyond chance. "
            "A Tumble assumes that they do not. Its reversal rate is then biased, and a fit to "
            f"spread tracks understates how the end of {state!r} depends on {variable!r}."
        )
    return bouts


@dataclasses.dataclass(frozen=True, repr=False)
class Tumble:
    """A state that is seen only at its entry and exit. Inside it an angle turns left or right.

    Attributes:
        reversal_rate: γ, the rate at which the turn changes direction.
        angular_speed: ω, in radians per unit time.
        state: The name of the state.
        variable: The name of the angle, which is in radians.
        reversal_rate_se, angular_speed_se: Standard errors, from `fit_tumble`.

    Examples:
        >>> tumble = jb.Tumble(reversal_rate=2.0, angular_speed=1.0)
    """

    reversal_rate: float
    angular_speed: float
    _: dataclasses.KW_ONLY
    state: str = "tumble"
    variable: str = "heading"
    reversal_rate_se: float = np.nan
    angular_speed_se: float = np.nan

    def __post_init__(self) -> None:
        for name in ("reversal_rate", "angular_speed"):
            object.__setattr__(self, name, require_positive(name, getattr(self, name)))

    def _values(self) -> tuple:
        """From Python 3.13, a dataclass with a NaN would differ from itself."""
        return tuple(None if value != value else value for value in dataclasses.astuple(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tumble) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())

    def _turning(self, left: str, right: str) -> Model:
        """The model of the two directions alone."""
        reversal = Intercept(math.log(self.reversal_rate))
        speeds = {left: self.angular_speed, right: -self.angular_speed}
        return Model(
            dict.fromkeys([(left, right), (right, left)], reversal),
            motion={
                side: _TumbleTurn(self.variable, np.array(speed)) for side, speed in speeds.items()
            },
        )

    def density(
        self, times: float | Sequence[float] | np.ndarray, *, entry: float = 0.0, cells: int = 2000
    ) -> pd.DataFrame:
        """The angle's density at these times after an entry at `entry`, as from `jb.density`.

        Examples:
            >>> table = tumble.density([0.5, 1.0], cells=200)
        """
        start = {"state": {"left": 0.5, "right": 0.5}, self.variable: entry}
        model = self._turning("left", "right")
        return density(
            model, self.variable, period=2 * np.pi, start=start, times=times, cells=cells
        )

    def spread(self, tracks: Tracks) -> Tracks:
        """Tracks for `fit` or `compare`, with each tumble's time spread by the angle's density.

        The rows inside a tumble are then points of an integral, not a path. Other variables that
        are missing there are interpolated from entry to exit. The density is exact if the end of
        a tumble does not depend on the angle; a dependence is understated, with a warning.

        Examples:
            >>> for_fit = tumble.spread(cells)  # `cells` are from the example of `simulate`
        """
        bouts = _checked_bouts(tracks, self.state, self.variable)
        recordings = spread_recordings(
            tracks, bouts, self.variable, self.reversal_rate, self.angular_speed
        )
        note = f"Inside {self.state!r}, {self.variable!r} is spread by its density, not measured."
        return tracks.replace(recordings=tuple(recordings), notes=(*tracks.notes, note))

    def simulate(
        self,
        model: Model,
        start: Mapping[str, ArrayLike] | Tracks,
        *,
        runs: int = 1,
        key: KeyLike,
        **options: Any,
    ) -> Tracks:
        """`jb.simulate` for a model that has this tumble as a state, and laws for its others.

        Examples:
            >>> rates = {("run", "tumble"): jb.Intercept(0.0), ("tumble", "run"): jb.Intercept(0.0)}
            >>> model, start = jb.Model(rates), {"state": "run", "heading": 0}
            >>> cells = jb.Tumble(2.0, 1.0).simulate(model, start, duration=5000, dt=1, key=0)
        """
        sides, runs = (f"{self.state} (left)", f"{self.state} (right)"), require_count("runs", runs)
        with jax.enable_x64(True):
            _require_openable(system_and_starts(model, start, runs, as_key(key))[0], self.state)
            random = as_generator(jax.random.fold_in(as_key(key), 1))
        if isinstance(start, Mapping):
            start = _with_sides(start, self.state, sides, runs, random)
        whole = _opened(model, self.state, self._turning(*sides))
        tracks = simulate(whole, start, runs=runs, key=key, **options)
        merged = tuple(self.state if state in sides else state for state in tracks.states)
        return tracks._map(
            lambda r: r.replace(state=recode(r.state, merged, model.states)), states=model.states
        )

    def __repr__(self) -> str:
        def shown(name: str) -> str:
            error = getattr(self, f"{name}_se")
            text = f"{name}={getattr(self, name):.5g}"
            return text if np.isnan(error) else f"{text} ± {error:.2g}"

        return f"Tumble({shown('reversal_rate')}, {shown('angular_speed')})"


def fit_tumble(tracks: Tracks, *, state: str = "tumble", variable: str = "heading") -> Tumble:
    """Estimate γ and ω from the entry angle, exit angle and duration of each tumble.

    Nothing inside a tumble is read. The angles are in radians, and may be wrapped and noisy. The
    end of a tumble is taken not to depend on the angle.

    Examples:
        >>> rates = {("run", "tumble"): jb.Intercept(0.0), ("tumble", "run"): jb.Intercept(0.0)}
        >>> model, start = jb.Model(rates), {"state": "run", "heading": 0}
        >>> cells = jb.Tumble(2.0, 1.0).simulate(model, start, duration=5000, dt=1, key=0)
        >>> jb.fit_tumble(cells)
        Tumble(reversal_rate=2.052 ± 0.082, angular_speed=1.0032 ± 0.0047)
    """
    by_recording = _checked_bouts(tracks, state, variable)
    bouts = TumbleBouts(*(np.concatenate(column) for column in zip(*by_recording, strict=True)))
    turn, duration = bouts.exit_angle - bouts.entry_angle, bouts.end - bouts.start
    usable = np.isfinite(turn)
    if usable.sum() < _FEWEST:
        raise InputError(
            f"Only {usable.sum()} of {len(turn)} bouts of {state!r} have {variable!r} at both "
            f"their entry and their exit. At least {_FEWEST} are needed."
        )
    if lost := (bouts.ended & ~usable).sum():
        warn(
            f"Left out {lost} of {len(turn)} bouts of {state!r}: an entry or exit angle is missing."
        )
    turn, duration = turn[usable], duration[usable]
    if np.ptp(np.cos(turn)) < 1e-12:
        raise InputError(f"{variable!r} turns by the same angle in every bout of {state!r}.")
    if not tracks.exact_times:
        frame = np.median(np.concatenate([np.diff(r.time) for r in tracks.recordings]))
        if np.median(duration) < _FEW_FRAMES * frame:
            warn(
                f"The usual bout of {state!r} lasts only {np.median(duration) / frame:.0f} frames. "
                "Its duration is then rough, which biases both estimates."
            )
    value, error = estimate_rate_and_speed(turn, duration)
    if not (error < _LOOSE * value).all():
        warn(
            "These tumbles say little about the reversal rate or the angular speed: see the "
            "standard errors. With many reversals in each, only angular_speed² / reversal_rate is "
            "known. With hardly any, only the speed is."
        )
    return Tumble(
        *value,
        state=state,
        variable=variable,
        reversal_rate_se=float(error[0]),
        angular_speed_se=float(error[1]),
    )
