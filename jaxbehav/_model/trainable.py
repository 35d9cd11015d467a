"""The parameters of users' functions, which are their floats.

First come those of one function, such as a law of motion. Then come those of all the trainable
covariates of a model, as one vector in which a timescale stands as its logarithm.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._errors import InputError
from .covariate import AnyCovariate, are_alike
from .memory import memories_in
from .model import Law, Model, Transition
from .term import evolve

# The start of the hidden variables, and the bursts that `fit_motion` fitted one by one.
_NOT_PARAMETERS = (".defaults", ".draws", ".entry_speeds")
# Where the parameters of the trainable covariates stand among the transitions.
TRAINABLE: Transition = ("", "trainable")


def _is_parameter(path: jax.tree_util.KeyPath, leaf: object) -> bool:
    is_exempt = jax.tree_util.keystr(path[:1]) in _NOT_PARAMETERS
    return (eqx.is_inexact_array(leaf) or isinstance(leaf, float)) and not is_exempt


def parameters_of(law: Law) -> dict[str, ArrayLike]:
    """Each float or array of floats in a law, by name."""
    leaves = jax.tree.leaves_with_path(law)
    return {jax.tree_util.keystr(p).lstrip("."): v for p, v in leaves if _is_parameter(p, v)}


def flat_names(law: Law) -> list[str]:
    """A name for each number."""
    return [
        name + (str(list(index)) if index else "")
        for name, value in parameters_of(law).items()
        for index in np.ndindex(np.shape(value))
    ]


def with_parameters(law: Law, values: Iterable[ArrayLike]) -> Law:
    values = iter(values)
    return jax.tree.map_with_path(lambda p, v: next(values) if _is_parameter(p, v) else v, law)


def with_flat_parameters(law: Law, vector: jax.Array | np.ndarray) -> Law:
    shapes = [np.shape(value) for value in parameters_of(law).values()]
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    parts = zip(ends, ends[1:], shapes, strict=False)
    return with_parameters(law, (vector[start:end].reshape(shape) for start, end, shape in parts))


def with_floats(law: Any) -> Any:
    """The same function, with 0.0 for a 0 in a field that is declared a float."""
    fields = dataclasses.fields(law) if isinstance(law, eqx.Module) else ()
    declared = [
        f.name for f in fields if f.type in (float, "float") and not f.metadata.get("static")
    ]
    whole = {name: float(value) for name in declared if type(value := getattr(law, name)) is int}
    return evolve(law, **whole) if whole else law


def with_float_laws(model: Model) -> Model:
    """Apply `with_floats` to each law. States that shared a law still do."""
    laws = {id(law): with_floats(law) for law in model.motion.values()}
    return evolve(model, motion={state: laws[id(law)] for state, law in model.motion.items()})


def whole_numbers(law: Law) -> list[str]:
    """The names of the leaves that look like parameters, but are not floats."""
    leaves = jax.tree.leaves_with_path(law)
    names = [jax.tree_util.keystr(path).lstrip(".") for path, leaf in leaves if type(leaf) is int]
    return [name for name in names if not name.startswith("defaults")]


class TrainableParameter(NamedTuple):
    name: str
    is_logarithm: bool


def _is_trainable(node: object) -> bool:
    return isinstance(node, AnyCovariate) and node.trainable


def trainable_in(tree: object) -> dict[str, AnyCovariate]:
    """The trainable covariates by name. Each has the same parameters wherever it is used."""
    by_name: dict[str, AnyCovariate] = {}
    for covariate in filter(_is_trainable, jax.tree.leaves(tree, is_leaf=_is_trainable)):
        if not are_alike(by_name.setdefault(covariate.name, covariate), covariate):
            raise InputError(
                f"Two different trainable covariates are called {covariate.name!r}. One name has "
                "one set of parameters, so give one of them another name."
            )
    return dict(sorted(by_name.items()))


def _functions(model: Model) -> dict[str, Any]:
    return {
        name: with_floats(covariate.fn) for name, covariate in trainable_in(model.rates).items()
    }


def _flat(function: Any) -> np.ndarray:
    return np.concatenate([[], *map(np.ravel, parameters_of(function).values())])


def _are_timescales(function: Any) -> np.ndarray:
    """Whether each of the function's numbers is the timescale of a memory."""
    count = len(flat_names(function))
    places = with_flat_parameters(function, np.arange(count, dtype=float))
    return np.isin(np.arange(count), [memory.timescale for memory in memories_in(places)])


def parameters_in(model: Model) -> list[TrainableParameter]:
    return [
        TrainableParameter(f"{covariate}.{name}", bool(is_timescale))
        for covariate, function in _functions(model).items()
        for name, is_timescale in zip(flat_names(function), _are_timescales(function), strict=True)
    ]


def vector_of(model: Model) -> np.ndarray:
    values = np.concatenate([[], *map(_flat, _functions(model).values())])
    are_logarithms = np.array([parameter.is_logarithm for parameter in parameters_in(model)], bool)
    return np.log(values, out=values, where=are_logarithms)


def _with_each(change: Callable[[AnyCovariate], AnyCovariate], model: Model) -> Model:
    def changed(node: Any) -> Any:
        return change(node) if _is_trainable(node) else node

    return evolve(model, rates=jax.tree.map(changed, model.rates, is_leaf=_is_trainable))


def with_vector(model: Model, vector: Array | np.ndarray) -> Model:
    """The reverse of `vector_of`. The vector may be traced."""
    xp, functions, first = np if isinstance(vector, np.ndarray) else jnp, {}, 0
    for name, function in _functions(model).items():
        are_logarithms = _are_timescales(function)
        values, first = vector[first : first + len(are_logarithms)], first + len(are_logarithms)
        values = xp.where(are_logarithms, xp.exp(values * are_logarithms), values)
        functions[name] = with_flat_parameters(function, values)
    return _with_each(lambda covariate: evolve(covariate, fn=functions[covariate.name]), model)


def held_fixed(model: Model) -> Model:
    return _with_each(lambda covariate: evolve(covariate, trainable=False), model)
