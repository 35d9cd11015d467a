"""The coefficients of one or more transitions as a single vector of columns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._model.bases import Linear
from .._model.categories import Random
from .._model.model import Model, Transition, with_terms
from .._model.term import CovariateSample, Intercept, Part, flat_coef, with_flat_coef
from .._model.trainable import TRAINABLE, parameters_in, vector_of, with_vector


class Slot(NamedTuple):
    """Where one part's coefficients lie in the vector, and its transition's intercept."""

    owner: Transition
    part: Part
    columns: slice
    intercept: int


def _parts(model: Model, owner: Transition) -> tuple[Part, ...]:
    if owner == TRAINABLE:
        return (Intercept(),) * len(parameters_in(model))
    return model.rates[owner].parts


class Columns:
    """Linear terms of one animal are centred by `shift`, which their intercept absorbs.

    The last of the owners may be `TRAINABLE`. Each parameter then has a slot, like an intercept.
    """

    def __init__(
        self, model: Model, owners: tuple[Transition, ...], shift: np.ndarray | None = None
    ) -> None:
        self.model, self.owners = model, owners
        self.slots: list[Slot] = []
        self.of: dict[Transition, slice] = {}
        self.size = 0
        for owner in owners:
            first = self.size
            for part in _parts(model, owner):
                columns = slice(self.size, self.size + part.size)
                self.slots.append(
                    Slot(owner, part, columns, columns.start if owner == TRAINABLE else first)
                )
                self.size += part.size
            self.of[owner] = slice(first, self.size)
        self.shift = np.zeros(self.size) if shift is None else shift
        self.intercept = self.spread([slot.intercept for slot in self.slots])

    @property
    def parameters(self) -> slice | None:
        """The columns of the trainable covariates' parameters."""
        return self.of.get(TRAINABLE)

    def without_parameters(self) -> "Columns":
        if self.parameters is None:
            return self
        return Columns(self.model, self.owners[:-1], self.shift[: self.parameters.start])

    def centered(self, samples: Mapping[Transition, Mapping[str, CovariateSample]]) -> "Columns":
        medians = [
            np.median(samples[owner][part.key].quantiles)
            if isinstance(part, Linear) and not part.is_pair
            else 0.0
            for owner, part, _, _ in self.slots
        ]
        return Columns(self.model, self.owners, self.spread(medians))

    def spread(self, by_slot: Sequence[float]) -> np.ndarray:
        """Repeat a value for each slot over its columns."""
        return np.repeat(by_slot, [slot.part.size for slot in self.slots])

    @property
    def band(self) -> np.ndarray:
        """The columns of the largest term, in its shape."""
        _, part, columns, _ = max(self.slots, key=lambda slot: slot.part.size)
        return np.arange(columns.start, columns.stop).reshape(part.shape or (1,))

    def given(self) -> np.ndarray:
        """Return the coefficients that the model holds, centred."""
        coef = np.concatenate(
            [
                vector_of(self.model) if owner == TRAINABLE else flat_coef(self.model.rates[owner])
                for owner in self.owners
            ]
        )
        return coef + np.bincount(self.intercept, self.shift * coef, self.size)

    def with_coef(self, coef: Array | np.ndarray, model: Model | None = None) -> Model:
        """Put centred coefficients, which may be traced, into the model in the user's units."""
        model, terms = model or self.model, {}
        if self.parameters:
            model = with_vector(model, coef[self.parameters])
        for owner, columns in self.without_parameters().of.items():
            values, is_intercept = coef[columns], np.arange(columns.stop - columns.start) == 0
            values = values - is_intercept * (values * self.shift[columns]).sum()
            terms[owner] = with_flat_coef(model.rates[owner], values)
        return with_terms(model, terms)


def is_random(part: Part) -> bool:
    return any(isinstance(basis, Random) for basis in part.factors)
