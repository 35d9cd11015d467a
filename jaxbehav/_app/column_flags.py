"""`--columns`: from its text to the readers' `columns=`, and back."""

import argparse
import json
import re
from collections.abc import Sequence
from typing import Any

Columns = dict[str, Any] | list[str]


def parsed(text: str) -> Columns:
    """A role that is repeated has several columns, and #0 is the first. JSON holds any name."""
    if re.match(r'\s*[{\[]\s*"', text):
        try:
            return json.loads(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"{text!r} is not JSON: {error}.") from None
    items = [item.strip() for item in text.split(",")]
    if "=" not in text:
        return items
    columns: dict[str, list[Any]] = {}
    for item in items:
        role, sign, name = map(str.strip, item.partition("="))
        if not sign:
            raise argparse.ArgumentTypeError(
                f"{item!r} has no role. Write pairs such as x=east,y=north, and repeat a role for "
                "several columns, as in date=year,date=month,date=day."
            )
        columns.setdefault(role, []).append(_column(name))
    return {role: names if names[1:] else names[0] for role, names in columns.items()}


def _column(name: str) -> str | int | None:
    if number := re.fullmatch(r"#(\d+)", name):
        return int(number[1])
    return None if name.lower() == "none" else name


def _listed(names: Any) -> list[Any]:
    return (list(names) or [None]) if isinstance(names, list | tuple) else [names]


def written(columns: Columns) -> str:
    """The text that gives these columns. It is JSON only for a name that pairs would garble."""
    if isinstance(columns, dict):
        pairs = _pairs(columns)
        text = ",".join(f"{role}={_name(name)}" for role, name in pairs)
    else:
        text = ",".join(map(_name, columns))
    if text.isprintable() and not text.startswith("-") and _gives(text, columns):
        return text
    return json.dumps(columns, ensure_ascii=not text.isprintable(), default=lambda _: "...")


def _pairs(columns: Columns) -> list[tuple[str, Any]]:
    """Each role with each of its columns. A message writes ... for one that the user must name."""
    roles = columns if isinstance(columns, dict) else {"": columns}
    return [
        (role, "..." if name is ... else name)
        for role, names in roles.items()
        for name in _listed(names)
    ]


def _name(name: object) -> str:
    if name is ...:
        return "..."
    return f"#{name}" if isinstance(name, int) else str(name)


def _gives(text: str, columns: Columns) -> bool:
    try:
        return _pairs(parsed(text)) == _pairs(columns)
    except argparse.ArgumentTypeError:
        return False


class AddColumns(argparse.Action):
    """A flag that a refusal advises is pasted after an earlier one, and must not undo it."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: str | Sequence[Any] | None,
        option_string: str | None = None,
    ) -> None:
        earlier, columns = getattr(namespace, self.dest), values
        if isinstance(earlier, dict) and isinstance(values, dict):
            columns = earlier | values
        elif earlier is not None:
            parser.error(f"{option_string} with a list of names can be given only once.")
        setattr(namespace, self.dest, columns)
