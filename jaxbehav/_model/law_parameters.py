"""The parameters of a law of motion: its floats."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from .model import Law, Model
from .term import evolve

# The start of the hidden variables, and the bursts that `fit_motion` fitted one by one.
_NOT_PARAMETERS = (".defaults", ".draws", ".entry_speeds")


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
    """With 0.0 for a 0 in a field that is declared a float."""
    fields = dataclasses.fields(law) if isinstance(law, eqx.Module) else ()
    declared = [
        f.name for f in fields if f.type in (float, "float") and not f.metadata.get("static")
    ]
    whole = {name: float(value) for name in declared if type(value := getattr(law, name)) is int}
    return evolve(law, **whole) if whole else law


def with_float_laws(model: Model) -> Model:
    """Each law `with_floats`. States that shared a law still do."""
    laws = {id(law): with_floats(law) for law in model.motion.values()}
    return evolve(model, motion={state: laws[id(law)] for state, law in model.motion.items()})


def whole_numbers(law: Law) -> list[str]:
    """The names of the leaves that look like parameters, but are not floats."""
    leaves = jax.tree.leaves_with_path(law)
    names = [jax.tree_util.keystr(path).lstrip(".") for path, leaf in leaves if type(leaf) is int]
    return [name for name in names if not name.startswith("defaults")]
