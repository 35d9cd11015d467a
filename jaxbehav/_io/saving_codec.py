"""Models and results as JSON. Only the classes of `SAVED` are rebuilt, from plain data alone."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data.archive import NOTE_RECORDS, Reader, Writer, note_records, restored_notes
from .._data.old_files import upgraded_attributes
from .._errors import InputError
from .._model.covariate import AnyCovariate
from .._model.distribution import Distribution
from .._model.model import Model
from .saved_classes import SAVED
from .saving_tables import table_from, table_parts

Json = None | bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"]
_NAMES = {saved.kind: name for name, saved in SAVED.items()}


def _is_parameter(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, int | float)


def _require_foreign(kind: type) -> None:
    """One of jaxbehav's classes must not pass for a user's function, or for a plain tuple."""
    if kind.__module__.partition(".")[0] == "jaxbehav":
        raise InputError(
            f"{kind.__module__}.{kind.__qualname__} cannot be saved: it has no row in the table "
            "SAVED of jaxbehav/_io/saved_classes.py. This is a fault in jaxbehav."
        )


def _rebuilt(kind: type, attributes: dict[str, object]) -> object:
    """It bypasses `__init__`, whose arguments need not be the fields."""
    if issubclass(kind, tuple):
        return kind(**attributes)
    rebuilt = object.__new__(kind)
    for attribute, value in attributes.items():
        object.__setattr__(rebuilt, attribute, value)
    return rebuilt


class Encoder:
    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.functions: dict[str, object] = {}

    def encode(self, item: object, name: str = "function") -> Json:
        """`name` is what a user's function in this place would be asked for by."""
        if type(item) in _NAMES:
            return self._instance(item, name)
        if isinstance(item, str):
            return str(item)
        _require_foreign(type(item))
        if isinstance(item, np.generic):
            item = item.item()
        if eqx.is_array(item):
            return {"array": self.writer.array(np.asarray(item))}
        if isinstance(item, float) and not math.isfinite(item):
            return {"float": repr(item)}
        if item is None or isinstance(item, bool | int | float):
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
        if isinstance(item, pd.DataFrame):
            return {"table": self.encode(table_parts(item))}
        return self._function(item, name)

    def _instance(self, item: object, name: str) -> Json:
        name = item.name if isinstance(item, AnyCovariate) else name
        fields = {
            field: self.encode(getattr(item, attribute), field if isinstance(item, Model) else name)
            for field, attribute in SAVED[_NAMES[type(item)]].fields.items()
        }
        entry = {"class": _NAMES[type(item)], "fields": fields}
        if "notes" in fields:
            entry[NOTE_RECORDS] = note_records(getattr(item, "notes", ()))
        return entry

    def _function(self, item: object, name: str) -> Json:
        if not (callable(item) or isinstance(item, Distribution)):
            raise InputError(f"A {type(item).__name__} of your own cannot be saved.")
        name = type(item).__name__ if isinstance(item, Distribution) else name
        # Modules of one structure share a name, as each keeps its own parameters.
        frame, unique, count = eqx.filter(item, _is_parameter, inverse=True), name, 1
        while not eqx.tree_equal(self.functions.setdefault(unique, frame), frame):
            count += 1
            unique = f"{name} ({count})"
        parameters = [leaf for leaf in jax.tree.leaves(item) if _is_parameter(leaf)]
        return {"function": unique, "parameters": self.encode(parameters)}


class Decoder:
    def __init__(self, reader: Reader, functions: Mapping[str, Callable[..., object]]) -> None:
        self.reader, self.functions = reader, functions
        self.missing: dict[str, None] = {}

    def decode(self, item: Any) -> Any:
        """A file may hold anything, so the types are unknown. `Reader.guard` reports a misfit."""
        match item:
            case list():
                return [self.decode(member) for member in item]
            case {"array": name}:
                return self.reader.array(name)
            case {"float": text}:
                # Equality of tuples and dataclasses takes NaN for equal only if it is one object.
                return np.nan if text == "nan" else float(text)
            case {"tuple": members}:
                return tuple(self.decode(members))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"sparse": parts}:
                *arrays, shape = self.decode(parts)
                matrix = sparse.csr_array(tuple(arrays), shape=shape)
                matrix.check_format(full_check=True)
                return matrix
            case {"table": parts}:
                return table_from(self.decode(parts))
            case {"class": name, "fields": fields}:
                return self._instance(name, fields, item.get(NOTE_RECORDS))
            case {"function": name, "parameters": parameters}:
                return self._function(name, self.decode(parameters))
            case dict():
                raise ValueError(f"it has an entry with the keys {list(item)}")
        return item

    def _instance(self, name: str, fields: dict[str, Json], records: list | None) -> object:
        kind, attributes = SAVED[name]
        values = {attributes[f]: self.decode(fields[f]) for f in attributes if f in fields}
        values = upgraded_attributes(name, kind, values)
        if notes := values.get("notes"):
            values["notes"] = type(notes)(restored_notes(notes, records))
        return _rebuilt(kind, {attribute: values[attribute] for attribute in attributes.values()})

    def _function(self, name: str, parameters: list[np.ndarray | float]) -> object:
        if name not in self.functions:
            self.missing[name] = None
            return None
        given = self.functions[name]
        given = given.fn if isinstance(given, AnyCovariate) else given
        leaves, structure = jax.tree.flatten(given)
        shapes = [np.shape(leaf) for leaf in leaves if _is_parameter(leaf)]
        is_usable = callable(given) or isinstance(given, Distribution)
        if not is_usable or shapes != [np.shape(saved) for saved in parameters]:
            raise InputError(
                f"{self.reader.path}: functions[{name!r}] must be a function like the one that was "
                f"saved, which had parameters of the shapes {[np.shape(p) for p in parameters]}."
            )
        saved = iter(parameters)
        return structure.unflatten(
            [next(saved) if _is_parameter(leaf) else leaf for leaf in leaves]
        )
