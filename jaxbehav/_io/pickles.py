"""Reading pickled data without `pickle`.

The opcodes are interpreted here. Nothing that a file names is imported or called: a name on the
allow-list becomes an inert record, and any other name or opcode stops the reading.
"""

import contextlib
import dataclasses
import math
import pickletools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import InputError

_ALLOWED = {
    *(
        (f"numpy.{core}.{module}", name)
        for core in ("core", "_core")
        for module, name in (
            ("multiarray", "_reconstruct"),
            ("multiarray", "scalar"),
            ("numeric", "_frombuffer"),
        )
    ),
    ("numpy", "ndarray"),
    ("numpy", "dtype"),
    ("_codecs", "encode"),
    *((module, "bytes") for module in ("builtins", "__builtin__")),
    *(
        (module, name)
        for module in ("pathlib", "pathlib._local")
        for name in ("PosixPath", "WindowsPath")
    ),
}
_LITERALS = re.compile(r"(SHORT_)?(BIN)?(INT|LONG|FLOAT|STRING|UNICODE|BYTES|BYTEARRAY)\d?")
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_MAX_STEPS = 5_000_000


@dataclasses.dataclass(eq=False, repr=False)
class Record:
    """A call that the pickle asked for and that was not made."""

    name: str
    arguments: Any = ()
    state: Any = None


def _refuse(what: str) -> InputError:
    return InputError(
        f"Its pickled content uses {what}, which is not on the allow-list of plain data and NumPy "
        "arrays. jaxbehav never runs code from a file. Export the tracks as CSV or H5."
    )


def _named(module: object, name: object) -> Record:
    if not (isinstance(module, str) and isinstance(name, str)):
        raise _refuse("a computed name")
    if (module, name) not in _ALLOWED:
        raise _refuse(repr(f"{module}.{name}"[:80]))
    return Record(name)


def _update(target: dict[object, object], items: list[object]) -> None:
    for key, value in zip(items[::2], items[1::2], strict=True):
        # Hashing a nested tuple can take for ever.
        if not isinstance(key, str | bytes | int | float | Record | None):
            raise _refuse("a compound dictionary key")
        dict.__setitem__(target, key, value)


@contextlib.contextmanager
def _damage_refused() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise InputError(f"Its pickled content is damaged ({error}). Export it again.") from None


@_damage_refused()
def unpickle(data: bytes) -> Any:
    """Read plain data, with a `Record` for each NumPy object. `as_array` turns one into data."""
    stack: list[Any] = []
    below: list[list[Any]] = []
    memo: dict[object, object] = {}
    for step, (opcode, argument, _) in enumerate(pickletools.genops(data)):
        name = opcode.name
        if step > _MAX_STEPS:
            raise InputError(f"Its pickled content is over the limit of {_MAX_STEPS:,} items.")
        if _LITERALS.fullmatch(name):
            stack.append(argument)
        elif name in _CONSTANTS:
            stack.append(_CONSTANTS[name])
        elif name in ("EMPTY_LIST", "EMPTY_DICT"):
            stack.append([] if name == "EMPTY_LIST" else {})
        elif name in ("PUT", "BINPUT", "LONG_BINPUT", "MEMOIZE"):
            memo[len(memo) if name == "MEMOIZE" else argument] = stack[-1]
        elif name in ("GET", "BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif name == "MARK":
            below.append(stack)
            stack = []
        elif name in ("TUPLE", "LIST", "DICT", "APPENDS", "SETITEMS"):
            items, stack = stack, below.pop()
            if name in ("TUPLE", "LIST", "DICT"):
                stack.append(tuple(items) if name == "TUPLE" else items if name == "LIST" else {})
            if name == "APPENDS":
                list.extend(stack[-1], items)
            if name in ("DICT", "SETITEMS"):
                _update(stack[-1], items)
        elif name in ("TUPLE1", "TUPLE2", "TUPLE3"):
            stack.append(tuple([stack.pop() for _ in range(int(name[-1]))][::-1]))
        elif name == "APPEND":
            list.append(stack[-2], stack.pop())
        elif name == "SETITEM":
            _update(stack[-3], [stack.pop(-2), stack.pop()])
        elif name == "GLOBAL":
            stack.append(_named(*str(argument).split(" ", 1)))
        elif name == "STACK_GLOBAL":
            stack.append(_named(stack.pop(-2), stack.pop()))
        elif name == "REDUCE":
            stack.append(Record(stack.pop(-2).name, stack.pop()))
        elif name == "BUILD":
            state = stack.pop()
            stack[-1].state = state
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise _refuse(f"the instruction {name}")
    return stack[-1]


def as_array(value: object) -> Any:
    """The array or number that a `Record` stands for. An array of objects becomes a flat list."""
    if not isinstance(value, Record):
        return value
    with _damage_refused():
        if value.name == "scalar":
            (dtype, data), shape, fortran = value.arguments, (), False
        elif value.name == "_frombuffer":
            data, dtype, shape, order = value.arguments[:4]
            fortran = order == "F"
        else:
            shape, dtype, fortran, data = value.state[-4:]
        if isinstance(data, list):
            return data
        if isinstance(data, Record):
            data = data.arguments[0] if data.arguments else b""
        data = data.encode("latin-1") if isinstance(data, str) else data
        code = dtype.state[1] + dtype.arguments[0]
        if not re.fullmatch(r"[<>|=][biufSU]\d{1,6}", code):
            raise _refuse("an array of something other than numbers or text")
        array = np.frombuffer(data, dtype=code)
        if array.size != math.prod(int(length) for length in shape[:8]):
            raise ValueError("an array has the wrong size")
        return array.reshape(shape, order="F" if fortran else "C")[()]
