"""The parameters of the trainable covariates, as one vector. A timescale stands as its log."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError
from .covariate import AnyCovariate, are_alike
from .law_parameters import flat_names, parameters_of, with_flat_parameters, with_floats
from .memory import memories_in
from .model import Model, Transition
from .term import evolve

# Where these parameters stand among the transitions.
TRAINABLE: Transition = ("", "trainable")


class Parameter(NamedTuple):
    name: str
    is_logarithm: bool


def _is_trainable(node: object) -> bool:
    return isinstance(node, AnyCovariate) and node.trainable


def trainable_in(tree: object) -> dict[str, AnyCovariate]:
    """By name. A covariate has the same parameters wherever it is used."""
    found: dict[str, AnyCovariate] = {}
    for covariate in filter(_is_trainable, jax.tree.leaves(tree, is_leaf=_is_trainable)):
        if not are_alike(found.setdefault(covariate.name, covariate), covariate):
            raise InputError(
                f"Two different trainable covariates are called {covariate.name!r}. One name has "
                "one set of parameters, so give one of them another name."
            )
    return dict(sorted(found.items()))


def _functions(model: Model) -> dict[str, Any]:
    return {name: with_floats(own.fn) for name, own in trainable_in(model.rates).items()}


def _flat(function: Any) -> np.ndarray:
    return np.concatenate([[], *map(np.ravel, parameters_of(function).values())])


def _are_timescales(function: Any) -> np.ndarray:
    """For each of its numbers."""
    count = len(flat_names(function))
    places = with_flat_parameters(function, np.arange(count, dtype=float))
    return np.isin(np.arange(count), [memory.timescale for memory in memories_in(places)])


def parameters_in(model: Model) -> list[Parameter]:
    return [
        Parameter(f"{covariate}.{name}", bool(is_timescale))
        for covariate, function in _functions(model).items()
        for name, is_timescale in zip(flat_names(function), _are_timescales(function), strict=True)
    ]


def vector_of(model: Model) -> np.ndarray:
    values = np.concatenate([[], *map(_flat, _functions(model).values())])
    are_logarithms = np.array([own.is_logarithm for own in parameters_in(model)], bool)
    return np.log(values, out=values, where=are_logarithms)


def _with_each(change: Callable[[AnyCovariate], AnyCovariate], model: Model) -> Model:
    def changed(node: Any) -> Any:
        return change(node) if _is_trainable(node) else node

    return evolve(model, rates=jax.tree.map(changed, model.rates, is_leaf=_is_trainable))


def with_vector(model: Model, vector: Array | np.ndarray) -> Model:
    """The vector may be traced."""
    xp, functions, first = np if isinstance(vector, np.ndarray) else jnp, {}, 0
    for name, function in _functions(model).items():
        are_logarithms = _are_timescales(function)
        own, first = vector[first : first + len(are_logarithms)], first + len(are_logarithms)
        own = xp.where(are_logarithms, xp.exp(own * are_logarithms), own)
        functions[name] = with_flat_parameters(function, own)
    return _with_each(lambda covariate: evolve(covariate, fn=functions[covariate.name]), model)


def held_fixed(model: Model) -> Model:
    return _with_each(lambda covariate: evolve(covariate, trainable=False), model)
