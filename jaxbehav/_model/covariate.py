"""Covariates: named functions of an animal, or of an animal and a neighbour."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike

from .._data.recording import START_TIME
from .._errors import InputError, require_positive
from .animal import PREVIOUS, Animal, as_number
from .interpreters import guarded


def _checked(kind: str, name: object, fn: Any, trainable: bool) -> Any:
    """The function. If it is trainable its floats become arrays, which JAX differentiates."""
    if not isinstance(name, str) or not callable(fn):
        raise InputError(f"{kind} takes a name and then a function, but got {name!r} and {fn!r}.")
    if not trainable:
        return fn
    if all(map(callable, jax.tree.leaves(fn))):
        raise InputError(
            f"{name!r} is trainable, but its function shows no parameters. Make that an equinox "
            "module, with a field for each parameter and a __call__ method."
        )
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, float) else leaf, fn)


class Covariate(eqx.Module):
    """A number for one animal: `fn(me)`, written with jax.numpy. `name` labels the results.

    If it is `trainable`, `fit` also estimates the floats of `fn`, an equinox module, starting from
    their present values. Every transition that uses the covariate has the same ones.

    Examples:
        >>> import jax.numpy as jnp
        >>> radius = jb.Covariate("radius", lambda me: jnp.hypot(me.x, me.y))
        >>> model = jb.Model(jb.Spline(radius))
    """

    name: str = eqx.field(static=True)
    fn: Callable[[Animal], ArrayLike]
    trainable: bool = eqx.field(static=True, default=False)

    def __init__(
        self, name: str, fn: Callable[[Animal], ArrayLike], *, trainable: bool = False
    ) -> None:
        self.name, self.fn = name, _checked("Covariate", name, fn, trainable)
        self.trainable = bool(trainable)

    def __call__(self, me: Animal) -> Array:
        return as_number(guarded(self.fn, me))


class PairCovariate(eqx.Module):
    """A number for an animal and one neighbour: `fn(me, other)`.

    A term that holds it is summed over the neighbours. Those farther away than `cutoff` are left
    out, which lets large groups use neighbour lists. `trainable` is as in `Covariate`.

    Examples:
        >>> lead = jb.PairCovariate("lead", lambda me, other: other.x - me.x, cutoff=10)
        >>> model = jb.Model(jb.Spline(lead))
        >>> import equinox as eqx
        >>> class Near(eqx.Module):
        ...     range: float
        ...     def __call__(self, me, other):
        ...         return 1 / (1 + me.distance(other) / self.range)
        >>> with_its_range_fitted = jb.PairCovariate("near", Near(2.0), trainable=True)
    """

    name: str = eqx.field(static=True)
    fn: Callable[[Animal, Animal], ArrayLike]
    cutoff: float | None = eqx.field(static=True)
    trainable: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        name: str,
        fn: Callable[[Animal, Animal], ArrayLike],
        *,
        cutoff: float | None = None,
        trainable: bool = False,
    ) -> None:
        self.name, self.fn = name, _checked("PairCovariate", name, fn, trainable)
        self.cutoff = None if cutoff is None else require_positive("cutoff", cutoff)
        self.trainable = bool(trainable)

    def __call__(self, me: Animal, other: Animal) -> Array:
        return as_number(self.fn(me, other))


class NamedVariable(eqx.Module):
    """The function behind a covariate that is given as a string."""

    name: str = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        return me[self.name]


AnyCovariate = Covariate | PairCovariate


class AsGiven(eqx.Module):
    """A user's covariate on their own coordinates and clock, in tracks that `analyze` has changed.

    Attributes:
        negated: The variables that changed sign as y was turned up.
        shifted: Whether time was made to count from `START_TIME`.
    """

    covariate: AnyCovariate
    negated: tuple[str, ...] = eqx.field(static=True)
    shifted: bool = eqx.field(static=True)

    def __call__(self, *animals: Animal) -> Array:
        start = animals[0][START_TIME] if self.shifted else 0.0

        def as_given(key: str, value: Array) -> Array:
            if key == "time":
                return value + start
            return -value if key.removeprefix(PREVIOUS) in self.negated else value

        return self.covariate(*(animal._with_fields(as_given) for animal in animals))


def _are_equal(a: Any, b: Any) -> bool:
    if isinstance(a, Tracer) or isinstance(b, Tracer):
        return np.shape(a) == np.shape(b)
    return np.array_equal(a, b) if eqx.is_array(a) or eqx.is_array(b) else bool(a == b)


def are_alike(a: eqx.Module, b: eqx.Module) -> bool:
    """Traced values cannot be looked at, and are taken on trust."""
    (ours, structure), (theirs, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    return structure == other and all(map(_are_equal, ours, theirs))


def as_covariate(covariate: object) -> AnyCovariate:
    if isinstance(covariate, str):
        return Covariate(covariate, NamedVariable(covariate))
    if isinstance(covariate, AnyCovariate):
        return covariate
    raise InputError(
        f"A term takes a variable's name, a Covariate or a PairCovariate, but got {covariate!r}. "
        'Wrap a function as jb.Covariate("name", fn), and call a built-in one: '
        "jb.covariates.bearing()."
    )
