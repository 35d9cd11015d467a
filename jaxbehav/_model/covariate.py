"""Covariates: named functions of an animal, or of an animal and a neighbour."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._errors import InputError, require_positive
from .animal import Animal, as_number


def _check(kind: str, name: object, fn: object) -> None:
    if not isinstance(name, str) or not callable(fn):
        raise InputError(f"{kind} takes a name and then a function, but got {name!r} and {fn!r}.")


class Covariate(eqx.Module):
    """A number for one animal: `fn(me)`, written with jax.numpy. `name` labels the results."""

    name: str = eqx.field(static=True)
    fn: Callable[[Animal], ArrayLike]

    def __init__(self, name: str, fn: Callable[[Animal], ArrayLike]) -> None:
        _check("Covariate", name, fn)
        self.name, self.fn = name, fn

    def __call__(self, me: Animal) -> Array:
        return as_number(self.fn(me))


class PairCovariate(eqx.Module):
    """A number for an animal and one neighbour: `fn(me, other)`.

    A term that holds it is summed over the neighbours. Those farther away than `cutoff` are left
    out, which lets large groups use neighbour lists.
    """

    name: str = eqx.field(static=True)
    fn: Callable[[Animal, Animal], ArrayLike]
    cutoff: float | None = eqx.field(static=True)

    def __init__(
        self, name: str, fn: Callable[[Animal, Animal], ArrayLike], *, cutoff: float | None = None
    ) -> None:
        _check("PairCovariate", name, fn)
        self.name, self.fn = name, fn
        self.cutoff = None if cutoff is None else require_positive("cutoff", cutoff)

    def __call__(self, me: Animal, other: Animal) -> Array:
        return as_number(self.fn(me, other))


class Variable(eqx.Module):
    """The function behind a covariate that is given as a string."""

    name: str = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        return me[self.name]


AnyCovariate = Covariate | PairCovariate


def as_covariate(covariate: object) -> AnyCovariate:
    if isinstance(covariate, str):
        return Covariate(covariate, Variable(covariate))
    if isinstance(covariate, AnyCovariate):
        return covariate
    raise InputError(
        f"A term takes a variable's name, a Covariate or a PairCovariate, but got {covariate!r}. "
        'Wrap a function as jb.Covariate("name", fn), and call a built-in one: '
        "jb.covariates.bearing()."
    )
