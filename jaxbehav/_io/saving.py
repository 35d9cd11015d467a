"""`save` and `load`, and the JSON in which models and results are stored.

Only the classes of `SAVED` are rebuilt, from plain data alone. A DataFrame is stored as lists and
arrays, from which it comes back with the same types and labels. The container is in
`_data/archive`, and all that is done for the files of earlier releases in `_data/old_files`.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data import saved_tracks
from .._data.archive import (
    NOTE_RECORDS,
    TRACKS,
    Reader,
    Writer,
    note_records,
    restored_notes,
    writing,
)
from .._data.old_files import upgraded_attributes
from .._data.tracks import Tracks
from .._errors import InputError
from .._evaluation.check import Check
from .._evaluation.compare import Comparison
from .._evaluation.interaction import InteractionTest
from .._evaluation.resemblance import Resemblance
from .._inference.result import Fit
from .._mcmc.sample import Samples
from .._model.covariate import AnyCovariate
from .._model.distribution import Distribution
from .._model.model import Model
from .._shooting.fit_motion import MotionFit
from .._tumble.tumble import Tumble
from .saved_classes import SAVED

Savable = (
    Tracks
    | Model
    | Fit
    | MotionFit
    | Comparison
    | Check
    | InteractionTest
    | Resemblance
    | Samples
    | Tumble
)
# The header's `kind` for all but tracks, which have a layout of their own.
_KINDS = {
    Model: "model",
    Fit: "fit",
    MotionFit: "motion_fit",
    Comparison: "comparison",
    Check: "check",
    InteractionTest: "interaction_test",
    Resemblance: "resemblance",
    Samples: "samples",
    Tumble: "tumble",
}

Json = None | bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"]
_CLASS_NAMES = {saved.kind: name for name, saved in SAVED.items()}

_ARRAY, _OBJECT, _TEXT, _RANGE = "array", "object", "str", "range"
# NumPy's codes for truth values, integers and floats.
_NUMBERS = "biuf"


def save(path: str | os.PathLike, item: Savable) -> None:
    """Write tracks, a model or a result to one file of arrays and JSON. It holds no code.

    A result is a `Fit`, `MotionFit`, `Comparison`, `Check`, `InteractionTest`, `Resemblance`,
    `Samples` or `Tumble`.

    Examples:
        >>> jb.save("ants.jaxbehav", jb.examples.ants())
    """
    if not isinstance(item, Tracks) and type(item) not in _KINDS:
        hint = " The path comes first." if isinstance(item, str | os.PathLike) else ""
        if hasattr(item, "findings"):
            hint = " Its own .save(folder) writes the report, and its .fit can be saved here."
        raise InputError(
            "save takes a path, then Tracks, a Model or a result such as a Fit, not a "
            f"{type(item).__name__}.{hint}"
        )
    with writing(path) as writer:
        if isinstance(item, Tracks):
            saved_tracks.write_header(
                writer, item, saved_tracks.write_recordings(writer, item.recordings)
            )
        else:
            writer.header(_KINDS[type(item)], _Encoder(writer).encode(item))


def load(
    path: str | os.PathLike,
    *,
    functions: Mapping[str, Callable[..., object]] | None = None,
    lazy: bool = False,
) -> Any:
    """Read the tracks, model or result that `save` or `simulate(out=...)` wrote.

    Args:
        functions: Your own functions, which a file cannot hold: a covariate's under its name, a
            law under "motion.STATE", and an entry function under "on_entry.STATE". An equinox
            module gets its saved parameters back.
        lazy: For tracks: read each recording from the file only when it is needed.

    Examples:
        >>> jb.save("ants.jaxbehav", jb.examples.ants())
        >>> jb.load("ants.jaxbehav").states
        ('stop', 'up', 'down')
    """
    reader = Reader(path)
    if reader.kind == TRACKS:
        return saved_tracks.read_stored(reader, lazy)
    decoder = _Decoder(reader, functions or {})
    with reader.guard():
        item = decoder.decode(reader.content)
        if type(item) not in _KINDS:
            raise ValueError("it holds neither a model nor a result")
    if decoder.missing:
        wanted = ", ".join(f"{name!r}: ..." for name in decoder.missing)
        raise InputError(
            f"{reader.path} uses functions of your own, which a file cannot hold. "
            f"Give them by name: jb.load(path, functions={{{wanted}}})."
        )
    return item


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


class _Encoder:
    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.functions: dict[str, object] = {}

    def encode(self, item: object, name: str = "function") -> Json:
        """`name` is what a user's function in this place would be asked for by."""
        if type(item) in _CLASS_NAMES:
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
            return {"table": self.encode(_table_parts(item))}
        return self._function(item, name)

    def _instance(self, item: object, name: str) -> Json:
        name = item.name if isinstance(item, AnyCovariate) else name
        fields = {
            field: self.encode(getattr(item, attribute), field if isinstance(item, Model) else name)
            for field, attribute in SAVED[_CLASS_NAMES[type(item)]].fields.items()
        }
        entry = {"class": _CLASS_NAMES[type(item)], "fields": fields}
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


class _Decoder:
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
                return _table_from(self.decode(parts))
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


def _table_parts(table: pd.DataFrame) -> list[object]:
    """The labels of the columns, those of the rows, and the columns."""
    columns = [_column_parts(column) for _, column in table.items()]
    return [_index_parts(table.columns), _index_parts(table.index), columns]


def _index_parts(labels: pd.Index) -> list[object]:
    if isinstance(labels, pd.MultiIndex):
        raise InputError("A table with a MultiIndex cannot be saved. Use its reset_index().")
    if isinstance(labels, pd.RangeIndex):
        return [labels.name, _RANGE, [labels.start, labels.stop, labels.step]]
    return [labels.name, *_column_parts(labels)]


def _column_parts(column: pd.Series | pd.Index) -> list[object]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in _NUMBERS:
        return [_ARRAY, column.to_numpy()]
    # Text goes into the header, as NumPy would pad it, and has no missing value for it.
    if column.dtype.name in (_OBJECT, _TEXT):
        return [column.dtype.name, column.tolist()]
    raise InputError(
        f"A table's {column.name!r} has the type {column.dtype}, which cannot be saved. Convert it "
        "to plain numbers or text."
    )


def _table_from(parts: list[list]) -> pd.DataFrame:
    """Parts that `table_parts` cannot have given raise a ValueError or a TypeError."""
    names, rows, stored = parts
    index, columns = _index_from(*rows), [_column_from(*column) for column in stored]
    if any(len(column) != len(index) for column in columns):
        raise ValueError("the columns of a table differ in length")
    table = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
    table.index, table.columns = index, _index_from(*names)
    return table


def _index_from(name: str | None, form: str, values: object) -> pd.Index:
    if form == _RANGE and isinstance(values, list):
        start, stop, step = values
        return pd.RangeIndex(start, stop, step, name=name)
    column = _column_from(form, values)
    return pd.Index(column, dtype=column.dtype, name=name, tupleize_cols=False)


def _column_from(form: str, values: object) -> pd.Series:
    if form == _ARRAY and isinstance(values, np.ndarray):
        if values.ndim == 1 and values.dtype.kind in _NUMBERS:
            return pd.Series(values)
    elif form in (_OBJECT, _TEXT) and isinstance(values, list):
        cells = pd.Series(np.fromiter(values, object), dtype=object)
        # Before pandas 3 text is held as objects, and a conversion would spell out each NaN.
        text = pd.api.types.pandas_dtype(_TEXT)
        return cells.astype(text) if form == _TEXT and isinstance(text, pd.StringDtype) else cells
    raise ValueError(f"a table has a malformed column of the form {form!r}")
