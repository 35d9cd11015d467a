"""The public names, for the tests that pin them and for running their examples.

python tools/public_api.py prints the lines of tests/fixtures/public_api.txt.
"""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import jaxbehav as jb

MODULES = ("covariates", "distributions", "laws", "examples", "datasets", "plot")
# The other members of terms and arenas are what the library itself needs of them.
USERS_MEMBERS = ("with_coef", "parts", "coef", "edges", "levels", "outline")


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each function and class, with the name that follows `jb.`."""
    for prefix, module in [("", jb), *((f"{name}.", getattr(jb, name)) for name in MODULES)]:
        for name in sorted(sorted(getattr(module, "__all__", dir(module))), key=str.lower):
            item = getattr(module, name)
            if not name.startswith("_") and not inspect.ismodule(item):
                yield prefix + name, item


def is_called_by_users(item: Any) -> bool:
    """Classes that users build have a written `__init__`. The others are results or errors."""
    if not inspect.isclass(item):
        return True
    return hasattr(item, "__check_init__") or "__init__" in inspect.getsource(item)


def members_of(kind: Any) -> Iterator[tuple[str, Any]]:
    """The public members of a class. A field has the value None."""
    if not inspect.isclass(kind):
        return
    internal = any(base.__name__ in ("Term", "Arena") for base in kind.__mro__)
    fields = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for member in sorted({*fields, *dir(kind)} - set(dir(Exception))):
        if not member.startswith("_") and (not internal or member in USERS_MEMBERS):
            yield member, None if member in fields else getattr(kind, member)


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def signatures() -> Iterator[str]:
    for name, item in public_objects():
        called = item.__init__ if inspect.isclass(item) else item
        yield name + (_signature(called) if is_called_by_users(item) else "")
        for member, value in members_of(item):
            yield f"{name}.{member}{_signature(value) if callable(value) else ''}"


if __name__ == "__main__":
    print("\n".join(signatures()))
