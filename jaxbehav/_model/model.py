"""`Model`: the rates of switching, and the laws of motion between switches."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
from jaxtyping import ArrayLike, PRNGKeyArray

from .._data.arenas import Arena
from .._data.long_table import as_name
from .._errors import InputError, listing, unknown
from .animal import Animal
from .covariate import AnyCovariate
from .term import Basis, Intercept, Sum, Term, evolve

Transition = tuple[str, str]
Law = Callable[[Animal], Mapping[str, ArrayLike]]
Entry = Callable[[Animal, PRNGKeyArray], Mapping[str, ArrayLike]]
LINKS = ("exp", "softplus")
_Function = TypeVar("_Function", Law, Entry)


def _transition(pair: object) -> Transition:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or as_name(pair[0]) == as_name(pair[1]):
        raise InputError(f"A transition is two different states, (source, target), not {pair!r}.")
    return as_name(pair[0]), as_name(pair[1])


class Shared(eqx.Module):
    """In `rates`: use the terms and coefficients of another transition, and fit both as one.

    The covariates named in `mirror` change sign, so that a right turn can be a mirrored left one.
    """

    transition: Transition = eqx.field(static=True)
    mirror: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, transition: Transition, *, mirror: str | Sequence[str] = ()) -> None:
        self.transition = _transition(transition)
        self.mirror = (mirror,) if isinstance(mirror, str) else tuple(mirror)


def with_intercept(term: object) -> Term:
    if not isinstance(term, Term):
        raise InputError(
            f"A rate is a term, such as jb.Intercept(coef=log_rate) or jb.Spline('speed'), "
            f"but this one is {term!r}."
        )
    seen: dict[str, AnyCovariate] = {}
    for basis in term.bases:
        if not eqx.tree_equal(seen.setdefault(basis.name, basis.covariate), basis.covariate):
            raise InputError(
                f"Two different covariates of one rate are called {basis.name!r}. "
                "Give one of them another name."
            )
    intercepts = [part.coef for part in term.parts if not part.factors]
    return Sum((Intercept(sum(intercepts)), *(part for part in term.parts if part.factors)))


def _by_state(name: str, functions: Mapping[str, _Function] | None) -> dict[str, _Function]:
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise InputError(f"{name} must be a dict from states to functions, not {functions!r}.")
    return {as_name(state): fn for state, fn in functions.items()}


class Model(eqx.Module):
    """Animals that switch between states at random, and follow a law of motion in each.

    Args:
        rates: A dict from each allowed (source, target) to its term, or one term that every
            transition gets with coefficients of its own.
        motion: A dict from a state to `law(me) -> {variable: derivative}`.
        on_entry: A dict from a state to `fn(me, key) -> {variable: value}`.
        arena: Walls for simulated animals.
        transitions: With one term, the allowed (source, target). By default, those in the data.
        link: "exp" or "softplus": the rate as a function of the sum of the terms.
    """

    rates: Any
    motion: dict[str, Law]
    on_entry: dict[str, Entry]
    arena: Arena | None
    transitions: tuple[Transition, ...] = eqx.field(static=True)
    link: str = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        rates: Term | Mapping[Any, Term | Shared],
        *,
        motion: Mapping[str, Law] | None = None,
        on_entry: Mapping[str, Entry] | None = None,
        arena: Arena | None = None,
        transitions: Iterable[Transition] | None = None,
        link: str = "exp",
    ) -> None:
        if link not in LINKS:
            raise InputError(unknown("link", link, LINKS))
        if arena is not None and not isinstance(arena, Arena):
            raise InputError(f"arena must be a Circle, Rectangle, Polygon or Ring, not {arena!r}.")
        if transitions is not None:
            pairs = [_transition(pair) for pair in transitions]
            if not isinstance(rates, Mapping):
                rates = dict.fromkeys(pairs, rates)
            elif set(pairs) != {_transition(pair) for pair in rates}:
                raise InputError("transitions differs from the keys of rates. Leave it out.")
        if isinstance(rates, Mapping):
            self.rates = {
                _transition(pair): term if isinstance(term, Shared) else with_intercept(term)
                for pair, term in rates.items()
            }
            self.transitions = tuple(self.rates)
        else:
            self.rates, self.transitions = with_intercept(rates), ()
        self.motion, self.on_entry = _by_state("motion", motion), _by_state("on_entry", on_entry)
        self.arena, self.link, self.time_unit = arena, link, None

    def __check_init__(self) -> None:
        for state in (*self.motion, *self.on_entry) if self.transitions else ():
            if state not in self.states:
                problem = unknown("state", state, self.states)
                raise InputError(f"motion or on_entry names a state that no rate does. {problem}")
        for pair in self.transitions:
            shared = self.rates[pair]
            if isinstance(shared, Shared):
                term = self.rates.get(shared.transition)
                if not isinstance(term, Term):
                    raise InputError(
                        f"{pair} is shared with {shared.transition}, which has no terms of its own."
                    )
                for name in set(shared.mirror) - {basis.key for basis in term.bases}:
                    known = {basis.name for basis in term.bases if basis.key == basis.name}
                    raise InputError(unknown("covariate to mirror called", name, sorted(known)))

    @property
    def states(self) -> tuple[str, ...]:
        """The states, in the order in which the transitions first name them."""
        named = [state for pair in self.transitions for state in pair] or self.motion
        return tuple(dict.fromkeys(named))

    def with_motion(
        self,
        motion: Mapping[str, Law],
        *,
        on_entry: Mapping[str, Entry] | None = None,
        arena: Arena | None = None,
    ) -> "Model":
        """The same rates with these laws. `on_entry` and `arena` stay as they were unless given."""
        model = Model(
            {pair: self.rates[pair] for pair in self.transitions} or self.rates,
            motion=motion,
            on_entry=self.on_entry if on_entry is None else on_entry,
            arena=self.arena if arena is None else arena,
            link=self.link,
        )
        return evolve(model, time_unit=self.time_unit)

    def __repr__(self) -> str:
        lines = [f"  {a} → {b}: {self.rates[a, b]!r}" for a, b in self.transitions]
        lines = lines or [f"  each transition in the data: {self.rates!r}"]
        if self.motion:
            lines.append(f"  motion in: {listing(self.motion)}")
        return "\n".join([f"Model, {self.link} link", *lines])


def owner_of(model: Model, pair: Transition) -> tuple[Transition, tuple[str, ...]]:
    """The transition that holds this one's coefficients, and the covariates to mirror."""
    rate = model.rates[pair]
    return (rate.transition, rate.mirror) if isinstance(rate, Shared) else (pair, ())


def terms_of(model: Model) -> dict[Transition, Term]:
    """The transitions that have coefficients of their own, with their terms."""
    return {p: model.rates[p] for p in model.transitions if isinstance(model.rates[p], Term)}


def bases_of(model: Model) -> list[Basis]:
    terms = terms_of(model).values() if isinstance(model.rates, Mapping) else [model.rates]
    return [basis for term in terms for basis in term.bases]


def sharers(model: Model, owner: Transition) -> list[tuple[Transition, tuple[str, ...]]]:
    """The transitions that use this one's coefficients, itself included, with their mirrors."""
    pairs = [(pair, *owner_of(model, pair)) for pair in model.transitions]
    return [(pair, mirror) for pair, found, mirror in pairs if found == owner]


def with_terms(model: Model, terms: Mapping[Transition, Term]) -> Model:
    return evolve(model, rates={**model.rates, **terms})


def check_time_unit(model: Model, unit: str | None) -> None:
    if None not in (model.time_unit, unit) and model.time_unit != unit:
        raise InputError(
            f"The model's rates are for time in {model.time_unit!r}, but the tracks' time is in "
            f"{unit!r}. Read every file with its fps=, so that the time units agree."
        )
