"""Models and fits as JSON. Only jaxbehav's own classes are rebuilt, and only from plain data.

The names and fields of those classes are part of the file format. A test pins them.
"""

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
from .._inference.result import Fit
from .._inference.solving.posterior import Posterior
from .._model.covariate import AnyCovariate
from .._model.model import Model


def saved_classes() -> dict[str, type]:
    """Every class that a file can name, as "module.Class" without leading underscores."""
    found, waiting = {}, [Fit, Posterior, eqx.Module]
    while waiting:
        kind = waiting.pop()
        waiting += type.__subclasses__(kind)
        if kind.__module__.startswith("jaxbehav."):
            found[_name_of(kind)] = kind
    return found


def _name_of(kind: type) -> str:
    return f"{kind.__module__.rpartition('.')[2].lstrip('_')}.{kind.__name__.lstrip('_')}"


def _is_parameter(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, int | float)


class Encoder:
    def __init__(self, writer: Writer) -> None:
        self.writer, self.classes = writer, set(saved_classes().values())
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
        if type(item) in self.classes:
            name = item.name if isinstance(item, AnyCovariate) else name
            fields = {
                f.name: self.encode(
                    getattr(item, f.name), f.name if isinstance(item, Model) else name
                )
                for f in dataclasses.fields(item)
            }
            return {"class": _name_of(type(item)), "fields": fields}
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
        self.reader, self.functions, self.classes = reader, functions, saved_classes()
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
                rebuilt = object.__new__(self.classes[name])
                for field in dataclasses.fields(rebuilt):
                    # A field that a later release added has a default, for the older files.
                    older = field.name not in fields and field.default is not dataclasses.MISSING
                    value = field.default if older else self.decode(fields[field.name])
                    object.__setattr__(rebuilt, field.name, value)
                return rebuilt
            case {"function": name, "parameters": parameters}:
                return self._function(name, self.decode(parameters))
            case dict():
                raise ValueError(f"it has an entry with the keys {list(item)}")
        return item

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
