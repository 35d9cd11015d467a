"""A coarse model with its tumble opened up into two turning states, to be simulated."""

import math
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, unknown
from .._model.animal import Animal, parse_memory
from .._model.calls import entries_of, rate_reads
from .._model.model import Model, Shared, owner_of
from .._model.term import Intercept, evolve
from .._simulation.system import System


class _Turn(eqx.Module):
    variable: str = eqx.field(static=True)
    speed: np.ndarray

    def __call__(self, me: Animal) -> dict[str, np.ndarray]:
        return {self.variable: self.speed}


def turning(sides: tuple[str, str], variable: str, rate: float, speed: float) -> Model:
    """Left and right alone."""
    left, right = sides
    return Model(
        dict.fromkeys([(left, right), (right, left)], Intercept(math.log(rate))),
        motion={left: _Turn(variable, np.array(speed)), right: _Turn(variable, np.array(-speed))},
    )


def require_openable(system: System, state: str) -> None:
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
    for fault in (fault for fault, found in faults.items() if found):
        raise InputError(
            f"A model with {fault} cannot be simulated with a hidden tumble. Write it with left "
            "and right as states of their own, and use jb.simulate."
        )


def opened(model: Model, state: str, inner: Model) -> Model:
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


def with_sides(
    start: Mapping[str, ArrayLike],
    state: str,
    sides: tuple[str, ...],
    runs: int,
    random: np.random.Generator,
) -> dict[str, ArrayLike]:
    """An animal that starts in the tumble turns either way with equal chance."""
    animals = max(np.atleast_1d(value).shape[-1] for value in start.values())
    drawn = random.choice(sides, (runs, animals))
    given = np.asarray(start["state"]).astype(str)
    return {**start, "state": np.where(given == state, drawn, given)}
