"""`Model`: the rates of switching, the laws of motion between switches, and their `Noise`."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._data.arenas import Arena
from .._data.long_table import as_name
from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError, listing, unknown
from .._keys import KeyLike, as_generator
from .animal import Animal
from .distribution import Distribution
from .draws import Draws
from .emissions import as_emissions, as_initial, for_each_state, state_names, states_named_in
from .term import Basis, Floats, Term, as_floats, evolve, with_intercept

Transition = tuple[str, str]
Law = Callable[[Animal], Mapping[str, ArrayLike]]
Entry = Callable[[Animal, PRNGKeyArray], Mapping[str, ArrayLike]]
LINKS = ("exp", "softplus")
_Function = TypeVar("_Function", Law, Entry)
# The fields of a model whose states are not hidden.
_NOT_HIDDEN: dict[str, Any] = {
    "emissions": None,
    "initial": None,
    "_shares": None,
    "_interval": None,
    "_length_unit": None,
    "_measured": (),
}


def _size(name: str, value: Any, most: float = np.inf) -> Floats:
    size = as_floats(name, value)
    if size.ndim or (isinstance(size, np.ndarray) and not 0 <= size < most):
        bound = "0 or more" if np.isinf(most) else f"from 0 to under {most:g}"
        raise InputError(f"{name} must be one finite number, {bound}, but it is {value!r}.")
    return size


def _by_variable(name: str, sizes: object) -> dict[str, Floats]:
    if not isinstance(sizes, Mapping):
        raise InputError(f'{name} must be a dict by variable, such as {{"x": 0.1}}, not {sizes!r}.')
    return {str(variable): _size(f"{name}[{variable!r}]", sd) for variable, sd in sizes.items()}


class Noise(eqx.Module):
    """The noise of a model, for `Model(noise=...)`. `fit` estimates it with likelihood="motion".

    Args:
        tracking: By variable, the standard deviation of the tracker's error.
        motion: By state and then by variable, the size of a random walk that is added to the law:
            the standard deviation that it reaches in one unit of time. `simulate` draws it.
        wild: The share of outliers: the frames in which the tracker is far off.
        lengthwise: The standard deviation of a further error along the heading. A tracker is less
            sure where a long body's middle lies along it than across it.

    Examples:
        >>> tracker = jb.Noise(tracking={"z": 0.02})
        >>> wobbly = jb.Noise(tracking={"x": 0.02, "y": 0.02}, motion={"passive": {"heading": 0.3}})
    """

    tracking: dict[str, Floats]
    motion: dict[str, dict[str, Floats]]
    wild: Floats
    lengthwise: Floats

    def __init__(
        self,
        *,
        tracking: Mapping[str, Any] | None = None,
        motion: Mapping[str, Mapping[str, Any]] | None = None,
        wild: Any = 0.0,
        lengthwise: Any = 0.0,
    ) -> None:
        if not isinstance(motion, Mapping | None):
            raise InputError(f"motion must be a dict by state, not {motion!r}.")
        self.tracking = _by_variable("tracking", {} if tracking is None else tracking)
        self.motion = {
            as_name(state): _by_variable(f"motion[{state!r}]", sizes)
            for state, sizes in (motion or {}).items()
        }
        self.wild = _size("wild", wild, 1.0)
        self.lengthwise = _size("lengthwise", lengthwise)

    def added_to(self, tracks: Tracks, *, key: KeyLike) -> Tracks:
        """Simulated tracks as this tracker would see them, but for its outliers.

        Examples:
            >>> pair = {"state": "stop", "z": [0.0, 1.0]}
            >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
            >>> as_seen = tracker.added_to(tracks.thin(0.1), key=0)
        """
        random = as_generator(key)
        needed = [*self.tracking, "heading"] if self.lengthwise else self.tracking
        tracks._require(*needed, purpose="the noise")

        def seen(recording: Recording) -> Recording:
            variables, shape = dict(recording.variables), recording.state.shape
            for name, sd in self.tracking.items():
                variables[name] = variables[name] + sd * random.normal(size=shape)
            if self.lengthwise:
                along = (
                    self.lengthwise * random.normal(size=shape) * np.exp(1j * variables["heading"])
                )
                variables |= {"x": variables["x"] + along.real, "y": variables["y"] + along.imag}
            return recording.replace(variables=variables)

        return tracks.replace(recordings=tuple(map(seen, tracks.recordings)))


def noisy_variables(noise: Noise | None) -> tuple[str, ...]:
    """The variables that have noise in their motion."""
    by_state = noise.motion.values() if noise else ()
    return tuple(sorted({name for sizes in by_state for name in sizes}))


def _transition(pair: object) -> Transition:
    if not isinstance(pair, tuple | list) or len(pair) != 2 or as_name(pair[0]) == as_name(pair[1]):
        raise InputError(f"A transition is two different states, (source, target), not {pair!r}.")
    return as_name(pair[0]), as_name(pair[1])


class Shared(eqx.Module):
    """In `rates`: use the terms and coefficients of another transition, and fit both as one.

    The covariates named in `mirror` change sign, so that a right turn can be a mirrored left one.
    In `on_entry` it takes a state, whose distributions it uses. There `mirror` may also name
    variables that are drawn.

    Examples:
        >>> left = ("passive", "left")
        >>> mirrored = jb.Shared(left, mirror="bearing")
        >>> rates = {left: jb.Spline(jb.covariates.bearing()), ("passive", "right"): mirrored}
    """

    transition: Any = eqx.field(static=True)
    mirror: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, transition: Transition | str, *, mirror: str | Sequence[str] = ()) -> None:
        is_state = isinstance(transition, str | int)
        self.transition = as_name(transition) if is_state else _transition(transition)
        self.mirror = (mirror,) if isinstance(mirror, str) else tuple(mirror)


OnEntry = Mapping[str, Entry | Mapping[str, Distribution] | Shared]


def _by_state(name: str, functions: Mapping[str, _Function] | None) -> dict[str, _Function]:
    if functions is None:
        return {}
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise InputError(f"{name} must be a dict from states to functions, not {functions!r}.")
    return {as_name(state): fn for state, fn in functions.items()}


def _entries(on_entry: Any) -> dict[str, Entry | Shared]:
    if not isinstance(on_entry, Mapping):
        return {**_by_state("on_entry", on_entry)}
    unshared = {
        state: Draws(state, entry) if isinstance(entry, Mapping) else entry
        for state, entry in on_entry.items()
        if not isinstance(entry, Shared)
    }
    shared = {as_name(state): entry for state, entry in on_entry.items() if state not in unshared}
    return {**_by_state("on_entry", unshared), **shared}


def _require_mirrored(shared: Shared, bases: Iterable[Basis], drawn: Iterable[str] = ()) -> None:
    known = {basis.key for basis in bases if basis.key == basis.name} | set(drawn)
    for name in set(shared.mirror) - known - {basis.key for basis in bases}:
        raise InputError(unknown("covariate to mirror called", name, sorted(known)))


def _require_owners(model: "Model") -> None:
    """Whatever is `Shared` must have something to share."""
    for pair in model.transitions:
        if isinstance(shared := model.rates[pair], Shared):
            if not isinstance(term := model.rates.get(shared.transition), Term):
                raise InputError(
                    f"{pair} is shared with {shared.transition!r}, which has no terms of its own."
                )
            _require_mirrored(shared, term.bases)
    for state, shared in model.on_entry.items():
        if isinstance(shared, Shared):
            if not isinstance(draws := model.on_entry.get(shared.transition), Draws):
                raise InputError(
                    f"on_entry for {state!r} is shared with {shared.transition!r}, which is no "
                    "state with distributions of its own. Name a state that has a dict of them."
                )
            _require_mirrored(shared, draws.bases, draws.distributions)


def _by_transition(rates: Any, transitions: Iterable[Transition] | None) -> Any:
    """A dict of terms, or one term if the transitions are not known yet."""
    if transitions is not None:
        pairs = [_transition(pair) for pair in transitions]
        if not isinstance(rates, Mapping):
            rates = dict.fromkeys(pairs, rates)
        elif set(pairs) != {_transition(pair) for pair in rates}:
            raise InputError("transitions differs from the keys of rates. Leave it out.")
    if not isinstance(rates, Mapping):
        return with_intercept(rates)
    return {
        _transition(pair): term if isinstance(term, Shared) else with_intercept(term)
        for pair, term in rates.items()
    }


def _states(states: int | Sequence[Any] | None, implied: tuple[str, ...]) -> tuple[str, ...]:
    """`implied` are those that the other arguments name. A count takes their names."""
    if states is None:
        return implied
    names = state_names(states)
    if isinstance(states, int) and len(implied) == states:
        return names if set(names) == set(implied) else implied
    for state in (state for state in implied if state not in names):
        raise InputError(f"states lacks one that the model names. {unknown('state', state, names)}")
    return names


class Model(eqx.Module):
    """Animals that switch between states at random, and follow a law of motion in each.

    Args:
        rates: A dict from each allowed (source, target) to its term, or one term that every
            transition gets with coefficients of its own.
        motion: A dict from a state to `law(me) -> {variable: derivative}`.
        on_entry: A dict from a state to `fn(me, key) -> {variable: value}`, or to a dict from a
            variable to the distribution that it is drawn from. `fit` fits those, and their
            parameters may be terms. With `Shared`, a state draws as another does.
        arena: Walls, for simulated animals and for likelihood="motion".
        transitions: With one term, the allowed (source, target). By default, those in the data.
        link: "exp" or "softplus": the rate as a function of the sum of the terms.
        states: Their names, or how many. With one term, any can then switch to any other.
        emissions: A dict from a variable to its distribution, of which each state gets a copy, or
            to a dict of one for each state. It makes the states hidden.
        initial: For hidden states, a dict of their probabilities at the first row of a track. Left
            out, `fit` estimates them, and elsewhere they are equal.
        noise: A `Noise`, in the motion and in the tracking.

    Examples:
        >>> to_fit = jb.Model(jb.Spline("speed") + jb.Random("animal"))
        >>> rates = {("rest", "walk"): jb.Intercept(-1.0), ("walk", "rest"): jb.Linear("x", 0.7)}
        >>> model = jb.Model(rates, motion={"walk": lambda me: {"x": 1.0}})
        >>> model.states
        ('rest', 'walk')
    """

    rates: Any
    motion: dict[str, Law]
    on_entry: dict[str, Entry | Shared]
    arena: Arena | None
    transitions: tuple[Transition, ...] = eqx.field(static=True)
    link: str = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)
    emissions: Any = None
    initial: Any = None
    # By state, its share of the fitted rows. These are the probabilities after a gap.
    _shares: Any = None
    # JAX sorts the keys of a dict, so the order of the variables and the states is kept here.
    _measured: tuple[str, ...] = eqx.field(static=True, default=())
    _named: tuple[str, ...] = eqx.field(static=True, default=())
    # The usual time between the measurements that were fitted, and the unit of their lengths.
    _interval: float | None = eqx.field(static=True, default=None)
    _length_unit: str | None = eqx.field(static=True, default=None)
    noise: Noise | None = None

    def __init__(
        self,
        rates: Term | Mapping[Any, Term | Shared],
        *,
        motion: Mapping[str, Law] | None = None,
        on_entry: OnEntry | None = None,
        arena: Arena | None = None,
        transitions: Iterable[Transition] | None = None,
        link: str = "exp",
        states: int | Sequence[Any] | None = None,
        emissions: Mapping[str, Distribution | Mapping[Any, Distribution]] | None = None,
        initial: Mapping[Any, float] | None = None,
        noise: Noise | None = None,
    ) -> None:
        if link not in LINKS:
            raise InputError(unknown("link", link, LINKS))
        if arena is not None and not isinstance(arena, Arena):
            raise InputError(f"arena must be a Circle, Rectangle, Polygon or Ring, not {arena!r}.")
        if not isinstance(noise, Noise | None):
            raise InputError(f"noise must be a jb.Noise, not {noise!r}.")
        if initial is not None and emissions is None:
            raise InputError("initial is for hidden states, so it needs emissions=.")
        terms = _by_transition(rates, transitions)
        measured = {} if emissions is None else as_emissions(emissions)
        implied = (*itertools.chain(*terms),) if isinstance(terms, dict) else ()
        named = _states(states, tuple(dict.fromkeys((*implied, *states_named_in(measured)))))
        if named and not isinstance(terms, dict):
            terms = dict.fromkeys(itertools.permutations(named, 2), terms)
        self.rates, self.transitions = terms, tuple(terms) if isinstance(terms, dict) else ()
        self.emissions = (for_each_state(measured, named) if named else measured) or None
        self.initial = None if initial is None else as_initial(initial, named)
        self._measured, self._shares = tuple(measured), None
        self._interval, self._length_unit = None, None
        self._named = named if measured or states is not None else ()
        self.motion, self.on_entry = _by_state("motion", motion), _entries(on_entry)
        self.arena, self.link, self.time_unit, self.noise = arena, link, None, noise

    def __check_init__(self) -> None:
        for state in (*self.motion, *self.on_entry) if self.transitions else ():
            if state not in self.states:
                problem = unknown("state", state, self.states)
                raise InputError(f"motion or on_entry names a state that no rate does. {problem}")
        for state in self.noise.motion if self.noise and self.states else ():
            if state not in self.states:
                raise InputError(f"noise: {unknown('state', state, self.states)}")
        _require_owners(self)

    @property
    def states(self) -> tuple[str, ...]:
        """The states, as they were given, or in the order in which the transitions name them."""
        named = self._named or [state for pair in self.transitions for state in pair] or self.motion
        return tuple(dict.fromkeys(named))

    def with_motion(
        self,
        motion: Mapping[str, Law],
        *,
        on_entry: OnEntry | None = None,
        arena: Arena | None = None,
        noise: Noise | None = None,
    ) -> "Model":
        """The same rates with these laws. The other arguments stay as they were unless given.

        Examples:
            >>> faster = model.with_motion({"walk": lambda me: {"x": 2.0}})
        """
        model = Model(
            {pair: self.rates[pair] for pair in self.transitions} or self.rates,
            motion=motion,
            on_entry=self.on_entry if on_entry is None else on_entry,
            arena=self.arena if arena is None else arena,
            link=self.link,
            noise=self.noise if noise is None else noise,
        )
        kept = ("time_unit", "_named", *_NOT_HIDDEN)
        return evolve(model, **{field: getattr(self, field) for field in kept})

    def __repr__(self) -> str:
        lines = [f"  {a} → {b}: {self.rates[a, b]!r}" for a, b in self.transitions]
        if not isinstance(self.rates, Mapping):
            lines = [f"  each transition in the data: {self.rates!r}"]
        for variable in self._measured:
            given = self.emissions[variable]
            kinds = (
                type(d).__name__ for d in (given.values() if isinstance(given, dict) else [given])
            )
            lines.append(f"  {variable} in each hidden state: {' or '.join(dict.fromkeys(kinds))}")
        if self.motion:
            lines.append(f"  motion in: {listing(self.motion)}")
        return "\n".join([f"Model, {self.link} link", *lines])


def is_hidden(model: object) -> bool:
    return isinstance(model, Model) and bool(model._measured)


def is_tracked(model: object) -> bool:
    """Whether it knows the tracker's noise, and so can see the states in positions."""
    return isinstance(model, Model) and bool(model.noise and model.noise.tracking)


def rates_alone(model: Model) -> Model:
    """The model without what makes its states hidden, for tracks whose states are known."""
    return evolve(model, **_NOT_HIDDEN)


def owner_of(model: Model, pair: Transition) -> tuple[Transition, tuple[str, ...]]:
    """The transition that holds this one's coefficients, and the covariates to mirror."""
    rate = model.rates[pair]
    return (rate.transition, rate.mirror) if isinstance(rate, Shared) else (pair, ())


def entry_of(model: Model, state: str) -> Entry | None:
    """The model's own `on_entry` function for a state."""
    entry: Any = model.on_entry.get(state)
    if isinstance(entry, Shared):
        draws: Any = model.on_entry[entry.transition]
        return draws.mirrored(entry.mirror)
    return entry


def terms_of(model: Model) -> dict[Transition, Term]:
    """The transitions that have coefficients of their own, with their terms."""
    return {p: model.rates[p] for p in model.transitions if isinstance(model.rates[p], Term)}


def bases_of(model: Model) -> list[Basis]:
    terms = terms_of(model).values() if isinstance(model.rates, Mapping) else [model.rates]
    return [basis for term in terms for basis in term.bases]


def sharers(model: Model, owner: Transition) -> list[tuple[Transition, tuple[str, ...]]]:
    """The transitions that use this one's coefficients, itself included, with their mirrors."""
    pairs = [(pair, *owner_of(model, pair)) for pair in model.transitions]
    return [(pair, mirror) for pair, holder, mirror in pairs if holder == owner]


def with_terms(model: Model, terms: Mapping[Transition, Term]) -> Model:
    return evolve(model, rates={**model.rates, **terms})


def check_time_unit(model: Model, unit: str | None) -> None:
    if None not in (model.time_unit, unit) and model.time_unit != unit:
        raise InputError(
            f"The model's rates are for time in {model.time_unit!r}, but the tracks' time is in "
            f"{unit!r}. Read every file with its fps=, so that the time units agree."
        )
