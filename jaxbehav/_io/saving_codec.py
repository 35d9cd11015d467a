"""Models and fits as JSON. Only the classes of `SAVED` are rebuilt, and only from plain data."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sparse

from .._data.archive import Reader, Writer
from .._errors import InputError
from .._model.covariate import AnyCovariate
from .._model.model import Model
from .saved_classes import SAVED

_NAMES = {saved.kind: name for name, saved in SAVED.items()}


def _is_parameter(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, int | float)


class Encoder:
    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.functions: dict[str, Any] = {}

    def encode(self, item: Any, name: str = "function") -> Any:
        """`name` is what a user's function in this place would be asked for by."""
        if eqx.is_array(item) and not isinstance(item, np.generic):
            return {"array": self.writer.array(item)}
        if isinstance(item, np.generic):
            item = item.item()
        if isinstance(item, float) and not math.isfinite(item):
            return {"float": repr(item)}
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, list | tuple):
            members = [self.encode(member, name) for member in item]
            return members if isinstance(item, list) else {"tuple": members}
        if isinstance(item, Mapping):
            return {
                "dict": [[self.encode(k), self.encode(v, f"{name}.{k}")] for k, v in item.items()]
            }
        if isinstance(item, sparse.csr_array):
            return {"sparse": self.encode([item.data, item.indices, item.indptr, item.shape])}
        if type(item) in _NAMES:
            name = item.name if isinstance(item, AnyCovariate) else name
            fields = {
                field: self.encode(
                    getattr(item, attribute), field if isinstance(item, Model) else name
                )
                for field, attribute in SAVED[_NAMES[type(item)]].fields.items()
            }
            return {"class": _NAMES[type(item)], "fields": fields}
        if not callable(item):
            raise InputError(f"A {type(item).__name__} of your own cannot be saved.")
        # Modules of one structure share a name, as each keeps its own parameters.
        frame, unique, count = eqx.filter(item, _is_parameter, inverse=True), name, 1
        while not eqx.tree_equal(self.functions.setdefault(unique, frame), frame):
            count += 1
            unique = f"{name} ({count})"
        parameters = [leaf for leaf in jax.tree.leaves(item) if _is_parameter(leaf)]
        return {"function": unique, "parameters": self.encode(parameters)}


class Decoder:
    def __init__(self, reader: Reader, functions: Mapping[str, Any]) -> None:
        self.reader, self.functions = reader, functions
        self.missing: dict[str, None] = {}

    def decode(self, item: Any) -> Any:
        match item:
            case list():
                return [self.decode(member) for member in item]
            case {"array": name}:
                return self.reader.array(name)
            case {"float": text}:
                return float(text)
            case {"tuple": members}:
                return tuple(self.decode(members))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"sparse": parts}:
                *arrays, shape = self.decode(parts)
                matrix = sparse.csr_array(tuple(arrays), shape=shape)
                matrix.check_format(full_check=True)
                return matrix
            case {"class": name, "fields": fields}:
                return self._instance(name, fields)
            case {"function": name, "parameters": parameters}:
                return self._function(name, self.decode(parameters))
            case dict():
                raise ValueError(f"it has an entry with the keys {list(item)}")
        return item

    def _instance(self, name: str, fields: dict[str, Any]) -> Any:
        kind, attributes = SAVED[name]
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
        rebuilt = object.__new__(kind)
        for field, attribute in attributes.items():
            # A field that a later release added has a default, for the older files.
            older = field not in fields and defaults[attribute] is not dataclasses.MISSING
            value = defaults[attribute] if older else self.decode(fields[field])
            object.__setattr__(rebuilt, attribute, value)
        return rebuilt

    def _function(self, name: str, parameters: list[Any]) -> Any:
        if name not in self.functions:
            self.missing[name] = None
            return None
        given = self.functions[name]
        given = given.fn if isinstance(given, AnyCovariate) else given
        leaves, structure = jax.tree.flatten(given)
        shapes = [np.shape(leaf) for leaf in leaves if _is_parameter(leaf)]
        if not callable(given) or shapes != [np.shape(saved) for saved in parameters]:
            raise InputError(
                f"{self.reader.path}: functions[{name!r}] must be a function like the one that was "
                f"saved, which had parameters of the shapes {[np.shape(p) for p in parameters]}."
            )
        saved = iter(parameters)
        return structure.unflatten(
            [next(saved) if _is_parameter(leaf) else leaf for leaf in leaves]
        )
