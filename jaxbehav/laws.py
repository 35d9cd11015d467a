"""Laws of motion for fish that burst and coast, in the variables x, y, speed and heading.

The default parameters suit a small fish in cm and s. `fit_motion` fits them in any units.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._errors import InputError
from ._model.animal import Animal
from ._model.term import as_floats

__all__ = ["Burst", "Coast", "burst_and_coast"]

_BURST_PARAMETERS = ("k0", "k1", "k2", "turn", "turn_rate")


def _number(name: str, value: Any, least: float = -np.inf) -> Any:
    number = as_floats(name, value)
    known = isinstance(number, np.ndarray)
    if number.ndim or (known and not (np.isfinite(number) and number >= least)):
        bound = f", {least:g} or more" if np.isfinite(least) else ""
        raise InputError(f"{name} must be one finite number{bound}, but it is {value!r}.")
    return number


def _forward(me: Animal) -> dict[str, Array]:
    return {"x": me.speed * jnp.cos(me.heading), "y": me.speed * jnp.sin(me.heading)}


class Coast(eqx.Module):
    """A straight glide: d speed/dt = -friction speed.

    Examples:
        >>> motion = {"passive": jb.laws.Coast(friction=2.0)}
    """

    friction: Any

    def __init__(self, friction: Any = 2.0) -> None:
        self.friction = _number("friction", friction, 0)

    def __call__(self, me: Animal) -> dict[str, Array]:
        return _forward(me) | {"speed": -self.friction * me.speed}

    def __repr__(self) -> str:
        return f"Coast(friction={_shown(self.friction)})"


class Burst(eqx.Module):
    """A kick: d speed/dt = k0 + k1 speed - k2 speed², while the heading relaxes to a target.

    The turn still to be made is the hidden variable `burst_turn`, which is set on entry.

    Args:
        k0: With None, it is the hidden variable `burst_k0`, for the model's `on_entry` to draw.
        turn: The target heading minus the heading on entry, in radians. Positive is to the left.
        turn_rate: The rate of the relaxation.
        draws: Rows of (k0, k1, k2, turn, turn_rate). If given, each burst takes a random row in
            place of the five numbers, and carries it in the variables `burst_k0` and so on.
        entry_speeds: The speed at which each of the draws began, in rising order. If given, a
            burst draws among the tenth of the rows that began nearest to the fish's own speed.

    Examples:
        >>> jb.laws.Burst(turn=0.5)
        Burst(k0=40, k1=8, k2=0.4, turn=0.5, turn_rate=15)
    """

    k0: Any
    k1: Any
    k2: Any
    turn: Any
    turn_rate: Any
    draws: Any
    entry_speeds: Any

    def __init__(
        self,
        *,
        k0: Any = 40.0,
        k1: Any = 8.0,
        k2: Any = 0.4,
        turn: Any = 0.0,
        turn_rate: Any = 15.0,
        draws: Any = None,
        entry_speeds: Any = None,
    ) -> None:
        self.k0 = None if k0 is None and draws is None else _number("k0", k0, 0)
        self.k1, self.k2 = _number("k1", k1), _number("k2", k2, 0)
        self.turn, self.turn_rate = _number("turn", turn), _number("turn_rate", turn_rate, 0)
        self.draws = None if draws is None else as_floats("draws", draws)
        if self.draws is not None and (self.draws.shape[1:] != (5,) or not len(self.draws)):
            raise InputError(
                f"draws must be rows of {_BURST_PARAMETERS}, but its shape is {self.draws.shape}."
            )
        self.entry_speeds = None
        if entry_speeds is not None:
            speeds = self.entry_speeds = as_floats("entry_speeds", entry_speeds)
            rows = None if self.draws is None else (len(self.draws),)
            if speeds.shape != rows or (np.diff(speeds) < 0).any():
                raise InputError("entry_speeds must hold a speed for each row of draws, rising.")

    @property
    def defaults(self) -> dict[str, Any]:
        """The hidden variables at the start of a simulation. No turn is under way."""
        drawn = () if self.draws is None else _BURST_PARAMETERS
        hidden = {f"burst_{name}": getattr(self, name) for name in drawn}
        hidden["burst_turn"] = 0.0
        if self.k0 is None:
            hidden["burst_k0"] = 0.0
        return hidden

    def on_entry(self, me: Animal, key: Array) -> dict[str, Array]:
        """Set the hidden variables for a new burst."""
        if self.draws is None:
            return {"burst_turn": self.turn}
        first, choices = 0, len(self.draws)
        if self.entry_speeds is not None:
            # A burst's quadratic holds only over the speeds that the burst went through.
            choices = min(choices, max(choices // 10, 10))
            rank = jnp.searchsorted(self.entry_speeds, me.speed, method="scan_unrolled")
            first = jnp.clip(rank - choices // 2, 0, len(self.draws) - choices)
        row = jnp.asarray(self.draws)[first + jax.random.randint(key, (), 0, choices)]
        return {f"burst_{name}": row[i] for i, name in enumerate(_BURST_PARAMETERS)}

    def __call__(self, me: Animal) -> dict[str, Array]:
        k0, k1, k2, turn_rate = (
            getattr(self, name) if self.draws is None else me[f"burst_{name}"]
            for name in ("k0", "k1", "k2", "turn_rate")
        )
        k0 = me.burst_k0 if k0 is None else k0
        turning = turn_rate * me.burst_turn
        thrust = k0 + k1 * me.speed - k2 * me.speed**2
        return _forward(me) | {"speed": thrust, "heading": turning, "burst_turn": -turning}

    def __repr__(self) -> str:
        numbers = ", ".join(f"{name}={_shown(getattr(self, name))}" for name in _BURST_PARAMETERS)
        draws = "" if self.draws is None else f", draws=<{len(self.draws)} rows>"
        return f"Burst({numbers}{draws})"


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, np.ndarray | float) else repr(value)


def burst_and_coast(
    *,
    friction: float = 2.0,
    k0: float | None = 40.0,
    k1: float = 8.0,
    k2: float = 0.4,
    turn: float = 0.7,
    turn_rate: float = 15.0,
) -> dict[str, Any]:
    """Laws for the states of `label_bursts`: a `Coast`, and a `Burst` by `turn` to each side.

    Examples:
        >>> slippery = jb.examples.fish().with_motion(jb.laws.burst_and_coast(friction=1.0))
    """
    turn = _number("turn", turn, 0)
    return {
        "passive": Coast(friction),
        "left": Burst(k0=k0, k1=k1, k2=k2, turn=turn, turn_rate=turn_rate),
        "right": Burst(k0=k0, k1=k1, k2=k2, turn=-turn, turn_rate=turn_rate),
    }
