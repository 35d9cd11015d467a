"""Terms in a category: `Factor` and `Random`."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from .._data.long_table import Label, as_name
from .._errors import InputError, listing
from .animal import Animal
from .covariate import AnyCovariate, Covariate, as_covariate
from .term import Basis, CovariateSample, Floats, Local, as_positive, evolve

# An animal's identity is its recording and its label, as "recording/label".
ANIMAL, LABEL, RECORDING = "animal", "animal label", "recording"
IDENTITIES = (ANIMAL, LABEL, RECORDING)
NEW_LEVEL = -1
# In the order of the levels, or by level.
_LevelCoef = ArrayLike | Mapping[Any, float] | None


def identities(recording: str, animals: Sequence[str]) -> dict[str, list[str]]:
    """What each kind of identity calls these animals."""
    return {
        ANIMAL: [f"{recording}/{animal}" for animal in animals],
        LABEL: list(animals),
        RECORDING: [recording] * len(animals),
    }


def _single_animal_covariate(name: str | Covariate) -> Covariate:
    covariate = as_covariate(name)
    if not isinstance(covariate, Covariate):
        raise InputError(f"{covariate.name!r} is a pair covariate; use jb.Tiles for it.")
    return covariate


def _levels_and_coef(
    levels: Sequence[Label] | None, coef: _LevelCoef
) -> tuple[tuple[str, ...] | None, ArrayLike | None]:
    if isinstance(coef, Mapping):
        levels, coef = list(coef), list(coef.values())
    if levels is None:
        return None, coef
    names = tuple(as_name(level) for level in levels)
    if not names or len(set(names)) < len(names):
        raise InputError(f"levels must be distinct, but they are {listing(names)}.")
    return names, coef


def level_as_float(level: str) -> float:
    try:
        return float({"True": 1, "False": 0}.get(level, level))
    except ValueError:
        return np.nan


class CategoricalBasis(Basis):
    """A coefficient for each level. Its values are positions in `levels`."""

    levels: eqx.AbstractVar[tuple[str, ...] | None]
    same_animals: eqx.AbstractVar[bool]

    @property
    def key(self) -> str:
        return f"{self.field}|{type(self).__name__}"

    @property
    def field(self) -> str:
        return LABEL if self.name == ANIMAL and self.same_animals else self.name

    @property
    def axis(self) -> tuple[int, ...]:
        return (len(self.levels or ()),)

    @property
    def is_placed(self) -> bool:
        return self.levels is not None

    @property
    def is_discrete(self) -> bool:
        return True

    def read(self, me: Animal) -> Array:
        """The position in `levels`; before these are known, the data's own code or number."""
        known = dict(me._names.levels).get(self.field)
        coded = known is not None or self.field in IDENTITIES
        value = me._read(self.field) if coded else self.covariate(me)  # pyright: ignore
        if self.levels is None:
            return value
        if coded:
            table = jnp.asarray(self.positions(known or ("",)))
            position = table[jnp.nan_to_num(value).astype(jnp.int32)]
        else:
            matches = value == jnp.asarray([level_as_float(level) for level in self.levels])
            position = jnp.where(matches.any(), jnp.argmax(matches), NEW_LEVEL)
        return jnp.where(jnp.isnan(value), jnp.nan, position.astype(value.dtype))

    def positions(self, names: Sequence[str]) -> np.ndarray:
        place = {level: index for index, level in enumerate(self.levels or ())}
        return np.array([place.get(name, NEW_LEVEL) for name in names], dtype=np.int32)

    def local(self, value: Array) -> Local:
        return jnp.maximum(value, 0).astype(jnp.int32)[None], (value >= 0).astype(value.dtype)[None]

    def placed(self, sample: CovariateSample) -> Self:
        return self if self.is_placed else evolve(self, levels=sample.levels)


class Factor(CategoricalBasis):
    """A coefficient for each level of a variable, or for each "animal" or "recording".

    Args:
        levels: The levels. By default, those in the data. The first is the reference.
        coef: A number for each level, as a list or as a dict by level.
        same_animals: Whether one label in two recordings is one animal.

    Examples:
        >>> model = jb.Model(jb.Factor("treatment") + jb.Random("animal"))
    """

    covariate: AnyCovariate
    levels: tuple[str, ...] | None = eqx.field(static=True)
    same_animals: bool = eqx.field(static=True)
    coef: Floats

    def __init__(
        self,
        name: str | Covariate,
        *,
        levels: Sequence[Label] | None = None,
        same_animals: bool = False,
        coef: _LevelCoef = None,
    ) -> None:
        self.covariate, self.same_animals = _single_animal_covariate(name), same_animals
        self.levels, coef = _levels_and_coef(levels, coef)
        self.coef = self._checked(coef)


class Random(CategoricalBasis):
    """A normally distributed effect for each "animal", "recording" or level of a variable.

    `fit` estimates its standard deviation. A level that was not fitted gets no effect, and so
    the population's rate.

    Args:
        sd: For simulation: the effects are drawn with this standard deviation.
        same_animals: Whether one label in two recordings is one animal.

    Examples:
        >>> model = jb.Model(jb.Spline("speed") + jb.Random("animal") + jb.Random("recording"))
    """

    covariate: AnyCovariate
    levels: tuple[str, ...] | None = eqx.field(static=True)
    same_animals: bool = eqx.field(static=True)
    sd: Floats
    coef: Floats

    def __init__(
        self,
        name: str | Covariate,
        *,
        sd: float | None = None,
        levels: Sequence[Label] | None = None,
        same_animals: bool = False,
        coef: _LevelCoef = None,
    ) -> None:
        self.covariate, self.same_animals = _single_animal_covariate(name), same_animals
        self.sd = None if sd is None else as_positive("sd", sd)
        self.levels, coef = _levels_and_coef(levels, coef)
        self.coef = self._checked(coef)
