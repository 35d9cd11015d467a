"""What a user's function sees: `me` and `other`, and the `Scene` that holds many such animals.

A function is first traced to learn what it reads, and is then mapped over a scene.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float

from .._data.edits import KINEMATIC
from .._errors import InputError, require_positive, unknown
from .interpreters import pending

# Floats keyed by variable, or by "state", "time", "dwell" or a memory key. NaN is missing.
Fields = Mapping[str, Any]
PairFunction = Callable[["Animal", "Animal"], ArrayLike]
CLOCKS = ("time", "dwell")
_MEMORY = "memory|"
# Before a state: the probability of being in it. Before a variable: its value in the row before.
PROBABILITY, PREVIOUS = "chance|", "previous|"
_Result = TypeVar("_Result")


def memory_key(state: str, timescale: float, number: int | None = None) -> str:
    """A numbered memory has its timescale in the model, and an infinite one here."""
    return f"{_MEMORY}{timescale!r}{'' if number is None else f':{number}'}|{state}"


def parse_memory(key: str) -> tuple[str, float] | None:
    """The state and timescale of a memory key, or None for any other key."""
    if not key.startswith(_MEMORY):
        return None
    _, timescale, state = key.split("|", 2)
    return state, float(timescale.partition(":")[0])


@dataclasses.dataclass(frozen=True)
class Names:
    """What the codes in `Fields` stand for, and which variables exist."""

    states: tuple[str, ...]
    variables: tuple[str, ...]
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # Whether a neighbour has a probability of each state, in place of a state.
    hidden: bool = False
    # If the last states only stand in for parameters, how many are real.
    real_states: int | None = None
    # In a simulation, the length of an hour, if `time_of_day` is to run.
    hour: float | None = None

    @property
    def axes(self) -> tuple[str, ...]:
        """The variables that distances between animals are measured in."""
        return tuple(name for name in ("x", "y", "z") if name in self.variables)


class Look(NamedTuple):
    """One look at the neighbours: the fields that each must have, and which of them count."""

    fields: tuple[str, ...]
    cutoff: float
    nearest: bool

    @property
    def key(self) -> str:
        """The key of the field that says how many neighbours a seen one stands for in a crowd."""
        return f"weight|{self!r}"


@dataclasses.dataclass
class Reads:
    """The fields that functions have read, and how far away a neighbour can matter."""

    own: set[str] = dataclasses.field(default_factory=set)
    other: set[str] = dataclasses.field(default_factory=set)
    reach: float = 0.0
    # Whether a function closes over a value that JAX is tracing.
    closes_over_tracer: bool = False
    looks: set[Look] = dataclasses.field(default_factory=set)

    @property
    def all(self) -> set[str]:
        return self.own | self.other


class Animal:
    """One animal at one moment. Each variable is an attribute, as are `time` and `dwell`."""

    def __init__(
        self,
        fields: Fields,
        names: Names,
        others: Fields | None = None,
        present: Array | None = None,
        reads: Reads | None = None,
    ) -> None:
        self._fields, self._names = fields, names
        self._others, self._present = others, present
        self._reads = Reads() if reads is None else reads

    def __getitem__(self, name: str) -> Array:
        if name not in self._names.variables and name not in CLOCKS:
            hint = ""
            if name in KINEMATIC:
                hint = " jb.kinematics(tracks) adds it to tracks."
            elif name == "state":
                hint = " Test the state with me.is_in(state)."
            raise InputError(unknown("variable", name, (*self._names.variables, *CLOCKS)) + hint)
        if name in dict(self._names.levels) and name in self._names.variables:
            raise InputError(
                f"{name!r} holds text, not numbers. Use jb.Factor({name!r}), "
                f"or me.has({name!r}, level) in a function."
            )
        return self._read(name)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def _read(self, key: str) -> Array:
        self._reads.own.add(key)
        return self._fields[key]

    def _with_fields(self, change: Callable[[str, Array], Array]) -> "Animal":
        """This animal among its neighbours, with `change` applied to each field as it is read."""
        others = self._others
        if others is not None and not isinstance(others, Probe):
            others = {key: change(key, values) for key, values in others.items()}
        fields = _Changed(self._fields, change)
        return Animal(fields, self._names, others, self._present, self._reads)

    def _state_code(self, state: str) -> int:
        if str(state) not in self._names.states:
            raise InputError(unknown("state", state, self._names.states))
        return self._names.states.index(str(state))

    def is_in(self, state: str) -> Array:
        """Whether the animal is in this state."""
        return self._read("state") == self._state_code(state)

    def has(self, variable: str, level: str) -> Array:
        """Whether a variable that holds text, such as a treatment, has this level."""
        levels = dict(self._names.levels)
        if variable not in levels:
            raise InputError(unknown("text variable", variable, levels))
        if level not in levels[variable]:
            raise InputError(unknown(f"level of {variable!r} called", level, levels[variable]))
        return self._read(variable) == levels[variable].index(level)

    def memory(self, state: str, timescale: float) -> Array:
        """The recent share of time in `state`. It starts at 0 and fades as exp(-t / timescale)."""
        self._state_code(state)
        if isinstance(timescale, Tracer):
            raise InputError(
                "me.memory needs a plain number for its timescale. For one that can vary, use "
                "jb.covariates.memory or neighbor_memory, which a module of yours can hold."
            )
        return self._read(memory_key(str(state), require_positive("timescale", timescale)))

    def previous(self, variable: str) -> Array:
        """A variable's last value before this row. It is missing after a gap."""
        if variable not in self._names.variables or variable in dict(self._names.levels):
            raise InputError(unknown("numeric variable", variable, self._names.variables))
        return self._read(PREVIOUS + variable)

    def distance(self, other: "Animal") -> Array:
        """The distance to another animal, in those of x, y and z that exist."""
        if not self._names.axes:
            raise InputError("A distance between animals needs a variable called x, y or z.")
        squared = jnp.asarray(sum((other[axis] - self[axis]) ** 2 for axis in self._names.axes))
        return jnp.where(squared == 0, 0.0, jnp.sqrt(jnp.where(squared == 0, 1.0, squared)))

    def each_other(self, fn: PairFunction, cutoff: float | None = None) -> Array:
        """`fn(me, other)` for each neighbour. NaN for one that is not seen or past the cutoff."""
        values, look = self._among(fn, cutoff)
        self._reads.looks.add(look)
        return values

    def _weighted(self, fn: PairFunction, cutoff: float | None = None) -> Array:
        """`each_other`, for a sum in which the seen neighbours of a crowd stand for the unseen."""
        values, look = self._among(fn, cutoff)
        self._reads.looks.add(look)
        if look.key not in self._fields:
            return values
        return values * jnp.nan_to_num(self._fields[look.key], nan=1.0)

    def _among(self, fn: PairFunction, cutoff: float | None) -> tuple[Array, Look]:
        if self._others is None or self._present is None:
            raise InputError("Only `me` can look at its neighbours; `other` cannot.")
        cutoff = getattr(fn, "cutoff", None) if cutoff is None else cutoff
        reach, read = float("inf") if cutoff is None else float(cutoff), Reads()
        self._reads.reach = max(self._reads.reach, reach)

        def one(fields: Fields, present: Array) -> Array:
            # Stand-in values keep NaN out of gradients. The result is masked below.
            other = Animal(_Finite(fields), self._names, reads=read)
            value = pending(fn, lambda: self._over_states(fn, other))
            if cutoff is not None:
                present &= self.distance(other) <= cutoff
            for key in sorted(read.own):
                present &= ~jnp.isnan(fields[key])
            return jnp.where(present, value(present), jnp.nan)

        if isinstance(self._others, Probe):
            values = one(self._others, self._present[0])[None]
        else:
            values = jax.vmap(one)(self._others, self._present)
        self._reads.other |= read.own
        return values, Look(tuple(sorted(read.own)), reach, nearest=False)

    def _over_states(self, fn: PairFunction, other: "Animal") -> Array:
        """`fn(me, other)`, averaged over the neighbour's states if it reads one that is hidden."""

        def given(code: int) -> Array:
            fields = _Finite(other._fields, state=jnp.asarray(float(code)))
            return as_floats_of(fn(self, Animal(fields, self._names, reads=other._reads)))

        if not self._names.hidden:
            return as_floats_of(fn(self, other))
        total = given(0)
        if "state" in other._reads.own:
            states = enumerate(self._names.states[: self._names.real_states])
            total = jnp.asarray(
                sum(other._read(PROBABILITY + s) * given(code) for code, s in states)
            )
            other._reads.own.remove("state")
        return total

    def sum_others(self, fn: PairFunction, cutoff: float | None = None) -> Array:
        """The sum of `fn(me, other)` over the neighbours. It may be a vector, such as a force."""
        return jnp.nansum(self._weighted(fn, cutoff), axis=0)

    def mean_others(self, fn: PairFunction, cutoff: float | None = None) -> Array:
        """The mean of `fn(me, other)` over the neighbours, or 0 if there is none."""
        values = self.each_other(fn, cutoff)
        return jnp.nansum(values, axis=0) / jnp.maximum(jnp.sum(~jnp.isnan(values), axis=0), 1)

    def nearest(self, fn: PairFunction, cutoff: float | None = None) -> Array:
        """`fn(me, other)` for the nearest neighbour, or NaN if there is none."""
        cutoff = getattr(fn, "cutoff", None) if cutoff is None else cutoff
        distances, look = self._among(Animal.distance, cutoff)
        self._reads.looks.add(look._replace(nearest=True))
        closest = jnp.argmin(jnp.where(jnp.isnan(distances), jnp.inf, distances))
        values, _ = self._among(fn, cutoff)
        return jnp.where(jnp.isnan(distances[closest]), jnp.nan, values[closest])


class _Finite(dict):
    """Fields with 1 in place of NaN."""

    def __init__(self, fields: Fields, **fixed: Array) -> None:
        super().__init__(fixed)
        self.fields = fields

    def __missing__(self, key: str) -> Array:
        return jnp.where(jnp.isnan(self.fields[key]), 1.0, self.fields[key])


class _Changed(dict):
    """Fields that are changed only as they are read, since a `Probe` holds every key."""

    def __init__(self, fields: Fields, change: Callable[[str, Array], Array]) -> None:
        self.fields, self.change = fields, change

    def __missing__(self, key: str) -> Array:
        return self.change(key, self.fields[key])

    def __contains__(self, key: object) -> bool:
        return key in self.fields


class Probe(dict):
    """Fields that hold every key, to find out which ones a function reads."""

    def __init__(self, value: Array) -> None:
        self.value = value

    def __missing__(self, key: str) -> Array:
        return self.value


def as_floats_of(value: object) -> Array:
    if value is None or isinstance(value, str | Mapping):
        raise InputError(f"It must give numbers, but it gave {type(value).__name__}.")
    # Some functions, such as the mean of booleans, give float32 whatever the precision.
    return jnp.asarray(value).astype(float)


def as_number(value: object) -> Array:
    """A function's result as a float scalar."""
    value = as_floats_of(value)
    if value.ndim:
        raise InputError(
            f"It must give one number for one animal, but it gave the shape {value.shape}."
        )
    return value


class Scene(eqx.Module):
    """n focal animals, each with k places for neighbours."""

    me: dict[str, Float[Array, " n"]]
    others: dict[str, Float[Array, "k n"]]
    present: Bool[Array, "k n"]
    names: Names = eqx.field(static=True)

    def map(self, fn: Callable[..., _Result], *per_animal: Array) -> _Result:
        """`fn(me, *args)` for each focal animal. The animals' axis comes last in the result."""

        def one(me: Fields, others: Fields, present: Array, *args: Array) -> _Result:
            return fn(Animal(me, self.names, others, present), *args)

        axes = (0, 1, 1, *[0] * len(per_animal))
        return jax.vmap(one, in_axes=axes, out_axes=-1)(
            self.me, self.others, self.present, *per_animal
        )


def other_animals(count: int) -> np.ndarray:
    """The neighbours of each animal of a group, as k × animals. A lone one has itself, to mask."""
    return (np.arange(count) + np.arange(1, max(count, 2))[:, None]) % count


def trace(fn: Callable[[Animal], _Result], what: str, names: Names, reads: Reads) -> _Result:
    """Run `fn(me)` on abstract values, add what it reads to `reads`, and give its result's shapes.

    Mistakes in the function come back in the user's terms; `what` names it.
    """

    def run(value: Array, present: Array) -> _Result:
        return fn(Animal(Probe(value), names, Probe(value), present, reads))

    try:
        return jax.eval_shape(run, np.zeros(()), np.ones(1, dtype=bool))
    except InputError as error:
        problem = str(error)
    except jax.errors.TracerBoolConversionError:
        problem = (
            "It uses a Python `if`, `and`, `or`, `min` or `max` on an animal's values, which JAX "
            "cannot follow. Use jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum."
        )
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ):
        problem = (
            "It calls NumPy, `math`, float() or int() on an animal's values, which JAX cannot "
            "follow. Use jax.numpy in its place: jnp.exp for np.exp, and so on."
        )
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        problem = (
            f"{error}. A Covariate or a law takes (me), a PairCovariate takes (me, other), "
            "and on_entry takes (me, key)."
        )
    raise InputError(f"{what} cannot be used. {problem}") from None
