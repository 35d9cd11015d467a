"""Between Python's arguments and the command's flags.

The library's messages advise arguments by their names, and those names alone are translated.
"""

import argparse
import ast
import json
import os
import re
import shlex
from collections.abc import Sequence
from typing import Any

Columns = dict[str, Any] | list[str]

# The calls and values that have a flag of their own.
_FLAGS = {
    "jb.attach_labels": "--labels",
    "jb.fill_gaps": "--fill-gaps",
    "tracks.calibrate(scale=, length_unit=)": "--scale with --unit",
    "tracks.replace(y_up=False)": "--y-down",
    "tracks.replace(same_animals=True)": "--same-animals",
    "tracks.replace(same_animals=False)": "--different-animals",
    "tracks.label(lambda rows: rows.state, min_duration=...)": "--min-duration",
    "inclusive_end=True": "--inclusive-end",
    "inclusive_end=False": "--no-inclusive-end",
    "labeled_from=[]": "--labeled-from none",
    "simulation=False": "--no-simulation",
    "states='laws'": "--states laws",
    "states='bursts'": "--states bursts",
}
_STRING = r"""'(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*\""""
_KEYWORD = re.compile(
    # The first choices pass over what is a flag already, and what is quoted from a file.
    r"""--[\w-]*columns (?:'[^'\n]*'|"[^"\n]*"|\S)+|(?<!\w)(?:'[^'\n]*'|"[^"\n]*")(?!\w)|"""
    r"(?<![\w/\\-])(fps|format|keypoint|keep_keypoints|min_confidence|columns|time_unit|time_format"
    r"|decimal|encoding|points|projection|common_clock|unlabeled|overlaps|ignore|start|end"
    r"|inclusive_end|offset|animals|recordings|segment|arena|facts|variables|drop|focal|states"
    r"|labeled_from|min_duration|min_gain|window|max_speed)="
    rf"""(\{{(?:{_STRING}|[^{{}}'"])*\}}|\[(?:{_STRING}|[^][\'"])*\])?"""
)


def parsed_columns(text: str) -> Columns:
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


def written_columns(columns: Columns) -> str:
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
        return _pairs(parsed_columns(text)) == _pairs(columns)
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


def _for_shell(literal: str) -> str:
    """A dict or a list of Python's, as one word that a shell passes on unchanged."""
    try:
        text = written_columns(ast.literal_eval(literal))
    except (ValueError, SyntaxError, TypeError):
        return literal
    if re.fullmatch(r"[\w=,.:/+-]+", text):
        return text
    return '"' + text.replace('"', r"\"") + '"' if os.name == "nt" else shlex.quote(text)


def in_options(message: str) -> str:
    """A message of the library, with the command's options in place of Python's arguments."""

    def option(match: re.Match) -> str:
        if not match[1]:
            return match[0]
        name, value = "--" + match[1].replace("_", "-"), match[2]
        if value:
            return f"{name} {_for_shell(value)}"
        has_value = re.match(r"""[\w'"]|-\d|\.\.\.""", match.string[match.end() :])
        return f"{name} " if has_value else name

    for python, flag in _FLAGS.items():
        message = message.replace(python, flag)
    return _KEYWORD.sub(option, message)


def for_file(message: str, prefix: str) -> str:
    """A message about the file of labels or facts, which has its own copies of some options."""
    copied = r"(?<![\w-])--(columns|format|time-unit|time-format|decimal)\b"
    return re.sub(copied, rf"--{prefix}-\1", in_options(message))
