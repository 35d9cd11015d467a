"""The algebra of terms: sums of tensor products of bases."""

import abc
import functools
import math
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from .._errors import InputError, require_positive
from .animal import Animal
from .covariate import AnyCovariate, PairCovariate, are_alike

# The columns in which a basis is not zero at each value, and its heights there.
Local = tuple[Int[Array, "width *n"], Float[Array, "width *n"]]
# An array that a term holds. It is None until it is given, placed or fitted, and is traced inside
# a kernel. `Any` covers those two cases, so that not every use has to rule them out.
Floats = np.ndarray | Any

_Module = TypeVar("_Module")


def evolve(module: _Module, **changes: object) -> _Module:
    """A copy of a module with other fields. It skips `__init__`, which takes users' arguments."""
    # `copy.copy` goes through equinox's `__new__`, which would keep the copy alive for good.
    copy = object.__new__(type(module))
    vars(copy).update(vars(module) | changes)
    return copy


def as_floats(name: str, values: ArrayLike) -> Floats:
    """Numbers as float64, except that a traced array stays traced."""
    if isinstance(values, jax.core.Tracer):  # pyright: ignore
        return values
    try:
        array = np.array(values, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        return jax.numpy.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, but it is {values!r}.") from None
    if np.isnan(array).any():
        raise InputError(f"{name} holds NaN: {values!r}.")
    return array


def as_positive(name: str, value: float) -> Floats:
    """One number above zero. A traced one is taken on trust."""
    return value if isinstance(value, jax.core.Tracer) else np.array(require_positive(name, value))  # pyright: ignore


class Term(eqx.Module):
    """A contribution to the linear predictor of a rate. Terms combine with `+` and `*`."""

    @property
    @abc.abstractmethod
    def parts(self) -> tuple["Part", ...]:
        """The summands."""

    @property
    def bases(self) -> tuple["Basis", ...]:
        """The factors of all summands."""
        return tuple(basis for part in self.parts for basis in part.factors)

    @property
    def is_discrete(self) -> bool:
        """Whether it is all tiles and levels, whose functions are each 0 or 1."""
        return all(basis.is_discrete for basis in self.bases)

    def __add__(self, other: "Term") -> "Term":
        return Sum(self.parts + _as_term(other).parts)

    def __radd__(self, other: "Term | int") -> "Term":
        return self if isinstance(other, int) and other == 0 else _as_term(other) + self

    def __mul__(self, other: "Term") -> "Term":
        parts = tuple(_product(a, b) for a in self.parts for b in _as_term(other).parts)
        return parts[0] if len(parts) == 1 else Sum(parts)

    def __repr__(self) -> str:
        return " + ".join(part.formula for part in self.parts)


def _as_term(value: object) -> Term:
    if not isinstance(value, Term):
        raise InputError(
            f"Only terms combine with + and *, but one side is {value!r}. Wrap a covariate in a "
            "term such as jb.Linear(...), and give numbers as coef=."
        )
    return value


class Part(Term):
    """A summand: one array of coefficients, with an axis for each factor."""

    coef: eqx.AbstractVar[Floats]

    @property
    @abc.abstractmethod
    def factors(self) -> tuple["Basis", ...]:
        """The bases that are multiplied. The intercept has none."""

    @property
    def parts(self) -> tuple["Part", ...]:
        return (self,)

    @property
    def is_product(self) -> bool:
        """Whether its functions are the products of those of its factors."""
        return True

    @property
    def formula(self) -> str:
        return " * ".join(f"{type(b).__name__}({b.name!r})" for b in self.factors) or "Intercept()"

    @property
    def label(self) -> str:
        return "*".join(basis.name for basis in self.factors) or "intercept"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for basis in self.factors for n in basis.axis)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_pair(self) -> bool:
        return any(isinstance(basis.covariate, PairCovariate) for basis in self.factors)

    def with_factors(self, factors: tuple["Basis", ...]) -> "Part":
        return factors[0] if factors else self

    def with_coef(self, coef: ArrayLike | None) -> Self:
        """This term with these coefficients. A product takes an axis for each factor."""
        return evolve(self, coef=self._checked(coef))

    def _checked(self, coef: ArrayLike | None) -> Floats:
        if coef is None:
            return None
        array = as_floats(f"coef of {type(self).__name__}", coef)
        if 0 in self.shape:
            return array
        if array.size != self.size or (array.ndim > 1 and array.squeeze().shape != _squeezed(self)):
            raise InputError(
                f"{self!r} needs {self.size} coefficient(s), in the shape {self.shape}, but coef "
                f"has {array.size}, in the shape {array.shape}."
            )
        return array.reshape(self.shape)


def _squeezed(part: Part) -> tuple[int, ...]:
    return tuple(n for n in part.shape if n != 1)


class Basis(Part):
    """A family of functions of one covariate. A new kind of term subclasses this."""

    covariate: eqx.AbstractVar[AnyCovariate]
    # Whether smoothing may shrink it to nothing, if the data do not support it.
    can_vanish: ClassVar[bool] = True

    @property
    def factors(self) -> tuple["Basis", ...]:
        return (self,)

    @property
    def name(self) -> str:
        return self.covariate.name

    @property
    def key(self) -> str:
        """Bases of one transition that have the same key read the same values."""
        return self.name

    @property
    @abc.abstractmethod
    def axis(self) -> tuple[int, ...]:
        """The shape of the coefficients. It is (0,) if only the data can tell."""

    @abc.abstractmethod
    def local(self, value: Array) -> Local:
        """The basis at these values, which are never NaN."""

    @abc.abstractmethod
    def placed(self, sample: "CovariateSample") -> Self:
        """The basis with whatever was left open taken from the data."""

    @property
    def is_placed(self) -> bool:
        return True

    @property
    def is_discrete(self) -> bool:
        """Whether exactly one function is 1 at each value, and the others 0."""
        return False

    @property
    def limits(self) -> Floats:
        """The range of values that the basis was made for, or None if it has no ends."""
        return None

    def roughness(self, order: int) -> np.ndarray | None:
        """The matrix of a penalty on wiggles, or None if the coefficients have no order."""
        return None

    def read(self, me: Animal) -> Array:
        """The covariate's value. A pair covariate has one for each neighbour."""
        covariate = self.covariate
        return me.each_other(covariate) if isinstance(covariate, PairCovariate) else covariate(me)


class CovariateSample(eqx.Module):
    """What the data show of a covariate: quantiles of its finite values, and its categories."""

    quantiles: np.ndarray
    levels: tuple[str, ...] = ()

    def at(self, shares: np.ndarray) -> np.ndarray:
        # Rounding must not move an edge off a value that many rows share.
        places = np.round(shares * (len(self.quantiles) - 1), 9)
        return np.interp(places, np.arange(len(self.quantiles)), self.quantiles)


class Intercept(Part):
    """A constant. Every transition has one, written or not.

    Examples:
        >>> import math
        >>> once_in_five_seconds = jb.Intercept(math.log(0.2))
    """

    coef: Floats

    def __init__(self, coef: ArrayLike | None = 0.0) -> None:
        self.coef = self._checked(0.0 if coef is None else coef)

    @property
    def factors(self) -> tuple[Basis, ...]:
        return ()


class Product(Part):
    """A tensor product of bases."""

    members: tuple[Basis, ...]
    coef: Floats

    @property
    def factors(self) -> tuple[Basis, ...]:
        return self.members

    def with_factors(self, factors: tuple[Basis, ...]) -> Part:
        return Product(members=factors, coef=self.coef)


class Sum(Term):
    """A sum of terms."""

    members: tuple[Part, ...]

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.members


def _product(a: Part, b: Part) -> Part:
    """Coefficients multiply too. A side that has none counts as ones."""
    if not a.factors or not b.factors:
        return a if a.factors else b
    if not (a.is_product and b.is_product):
        raise InputError(
            f"{a!r} * {b!r}: a Network cannot be multiplied. Give it the other covariate as a "
            "further input, and it will find how they interact."
        )
    coef = None
    if a.coef is not None or b.coef is not None:
        left, right = (np.ones(p.shape) if p.coef is None else p.coef for p in (a, b))
        coef = (left.reshape(-1, 1) * right.reshape(1, -1)).reshape(left.shape + right.shape)
    members = tuple(evolve(basis, coef=None) for basis in a.factors + b.factors)
    return Product(members=members, coef=coef)


def flat_coef(term: Term, xp: ModuleType = np) -> Floats:
    """All coefficients as one vector. Those that were never set are zero."""
    return xp.concatenate(
        [xp.zeros(part.size) if part.coef is None else part.coef.ravel() for part in term.parts]
    )


def with_flat_coef(term: Term, coef: Floats) -> Term:
    ends = np.cumsum([part.size for part in term.parts])
    return Sum(
        tuple(
            evolve(part, coef=coef[end - part.size : end].reshape(part.shape))
            for part, end in zip(term.parts, ends, strict=True)
        )
    )


def placed(term: Term, sample_for: Callable[[Basis], CovariateSample]) -> Term:
    def place(part: Part) -> Part:
        part = part.with_factors(tuple(basis.placed(sample_for(basis)) for basis in part.factors))
        return part.with_coef(part.coef)

    return Sum(tuple(place(part) for part in term.parts))


def product_of(terms: Iterable[Term]) -> Term:
    return functools.reduce(lambda a, b: a * b, terms)


def with_intercept(term: object) -> Term:
    if not isinstance(term, Term):
        raise InputError(
            f"A rate is a term, such as jb.Intercept(coef=log_rate) or jb.Spline('speed'), "
            f"but this one is {term!r}."
        )
    seen: dict[str, AnyCovariate] = {}
    for basis in term.bases:
        if not are_alike(seen.setdefault(basis.name, basis.covariate), basis.covariate):
            raise InputError(
                f"Two different covariates of one rate are called {basis.name!r}. "
                "Give one of them another name."
            )
    intercepts = [part.coef for part in term.parts if not part.factors]
    return Sum((Intercept(sum(intercepts)), *(part for part in term.parts if part.factors)))
