"""Write docs/api.md from the docstrings. The tests use `entries` to pin the public API."""

import dataclasses
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxbehav as jb

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"
MODULES = ("covariates", "distributions", "laws", "examples", "datasets", "plot")
# The other members of terms and arenas are what the library itself needs of them.
USERS_MEMBERS = ("with_coef", "parts", "coef", "edges", "levels", "outline")


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _members(name: str, kind: type) -> Iterator[tuple[str, str]]:
    internal = any(base.__name__ in ("Term", "Arena") for base in kind.__mro__)
    fields = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for member in sorted({*fields, *dir(kind)} - set(dir(Exception))):
        if member.startswith("_") or (internal and member not in USERS_MEMBERS):
            continue
        value = None if member in fields else getattr(kind, member)
        doc = (
            ""
            if value is None or internal or isinstance(value, dict)
            else inspect.getdoc(value) or ""
        )
        yield f"{name}.{member}{_signature(value) if callable(value) else ''}", doc


def entries() -> Iterator[tuple[str, str, list[tuple[str, str]]]]:
    """Each public object's call and docstring, with the same for its members."""
    for prefix, module in [("", jb), *((f"{name}.", getattr(jb, name)) for name in MODULES)]:
        for name in sorted(getattr(module, "__all__", dir(module)), key=str.lower):
            item = getattr(module, name)
            if name.startswith("_") or inspect.ismodule(item):
                continue
            is_class = inspect.isclass(item)
            is_result = (
                is_class
                and not hasattr(item, "__check_init__")
                and "__init__" not in _own_code(item)
            )
            call = (
                prefix
                + name
                + ("" if is_result else _signature(item.__init__ if is_class else item))
            )
            yield (
                call,
                inspect.getdoc(item) or "",
                list(_members(prefix + name, item)) if is_class else [],
            )


def _own_code(kind: type) -> str:
    """Classes that users build have a written `__init__`. The others are results."""
    return inspect.getsource(kind)


def _text(doc: str) -> str:
    summary, _, details = doc.partition("\n\n")
    return f"{summary}\n\n" + (f"```text\n{details}\n```\n\n" if details else "")


def page() -> str:
    text = "# API reference\n\nEverything here is reached as `jb.NAME`, after "
    text += "`import jaxbehav as jb`. Other names are private.\n\n"
    for call, doc, members in entries():
        text += (
            f"## `{call.partition('(')[0]}`\n\n"
            + (f"`{call}`\n\n" if "(" in call else "")
            + _text(doc)
        )
        for member, about in members:
            text += f"**`{member}`**: {_text(about)}" if about else ""
        if plain := [f"`{member.split('.', 1)[1]}`" for member, about in members if not about]:
            text += f"Also: {', '.join(plain)}.\n\n"
    return text.rstrip() + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
