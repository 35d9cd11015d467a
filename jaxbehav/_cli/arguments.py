"""The command's options, and those for reading as the readers take them."""

import argparse
import math
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

from .. import __version__
from .._errors import InputError
from .._io.format_names import LABEL_FORMATS, TRACK_FORMATS
from . import flags

if TYPE_CHECKING:
    from .._data.arenas import Arena

_ARENAS = (
    "circle:X,Y,RADIUS, rectangle:X0,Y0,X1,Y1, ring:X,Y,INNER,OUTER or polygon:X1,Y1,X2,Y2,..."
)
_MOST_STATES = 5
TEXT_OPTIONS = ("format", "columns", "time_unit", "time_format", "decimal")
POINT_OPTIONS = (
    "keypoint",
    "keep_keypoints",
    "min_confidence",
    "points",
    "projection",
    "common_clock",
)
LABEL_RULES = ("unlabeled", "overlaps", "ignore", "start", "end", "inclusive_end")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxbehav: error: {message}\nSee {self.prog} --help.\n")


def arena(text: str) -> "Arena":
    from .._data.arenas import Circle, Polygon, Rectangle, Ring

    kind, _, rest = text.partition(":")
    try:
        match kind.strip().lower(), [float(number) for number in rest.split(",")]:
            case "circle", [x, y, radius]:
                return Circle((x, y), radius)
            case "ring", [x, y, inner, outer]:
                return Ring((x, y), inner, outer)
            case "rectangle", [x0, y0, x1, y1]:
                return Rectangle(sorted((x0, x1)), sorted((y0, y1)))
            case "polygon", numbers if len(numbers) % 2 == 0:
                return Polygon(list(zip(numbers[::2], numbers[1::2], strict=True)))
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not an arena. Write {_ARENAS}")


def _number(kind: type, least: float, wanted: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if least <= kind(text) < math.inf:
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"it must be {wanted}, but it is {text!r}.")

    return parse


_positive = _number(float, 1e-300, "a number above zero")
_finite = _number(float, -1e300, "a number")


def _states(text: str) -> str | int:
    if text in ("laws", "bursts", "auto"):
        return text
    if text.isdecimal() and 2 <= int(text) <= _MOST_STATES:
        return int(text)
    raise argparse.ArgumentTypeError(
        f"it must be laws, bursts, auto or a number from 2 to {_MOST_STATES}, but it is {text!r}."
    )


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _names_or_none(text: str) -> list[str]:
    return [name for name in _names(text) if name.lower() != "none"]


def _pairs(text: str) -> dict[str, str | None]:
    pairs = [item.partition("=") for item in _names(text)]
    if not all(sign for _, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"write pairs such as a=b,c=d, not {text!r}.")
    return {a.strip(): None if b.strip().lower() == "none" else b.strip() for a, _, b in pairs}


def _add_columns(add: Callable[..., object], flag: str, text: str) -> None:
    action = flags.AddColumns
    add(flag, type=flags.parsed_columns, action=action, metavar="ROLE=NAME,...", help=text)


def _reading(parser: argparse.ArgumentParser) -> None:
    add, formats = (
        parser.add_argument_group("reading").add_argument,
        (*TRACK_FORMATS, *LABEL_FORMATS),
    )
    add("--format", choices=formats, metavar="NAME", help=f"one of {', '.join(formats)}")
    add("--fps", type=_positive, help="frames a second; without it, time may be in frames")
    add("--keypoint", type=_names, metavar="NAME,...", help="body parts to average (the centroid)")
    add("--keep-keypoints", type=_names, metavar="NAME,...", help="body parts to keep as variables")
    add("--points", choices=("animals", "keypoints"), help="what a table's several points are")
    add("--min-confidence", type=_finite, metavar="P", help="less certain points become missing")
    _add_columns(
        add,
        "--columns",
        "a table's columns, as in animal=tag,x=east; or all their names, if it has no header",
    )
    add("--time-unit", metavar="UNIT", help="of a table's time column: frames, ms, s, min, h or d")
    add("--time-format", metavar="PATTERN", help="a strptime pattern, for dates")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--encoding", metavar="NAME", help="the code page of a text file")
    add("--projection", metavar="CRS", help="for longitude and latitude, such as EPSG:32618")
    add("--common-clock", type=_positive, metavar="STEP", help="makes neighbours of tagged animals")


def _bouts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading labels").add_argument
    add("--unlabeled", metavar="STATE", help='the state of unlabelled time (other), or "none"')
    add("--overlaps", metavar="RULE", help="latest, unknown, combine, or states by priority: a,b")
    add("--ignore", type=_names, metavar="NAME,...", help="behaviours to leave out")
    add("--start", type=_finite, metavar="TIME", help="when watching began")
    add("--end", type=_finite, metavar="TIME", help="when watching ended")
    add("--inclusive-end", action=argparse.BooleanOptionalAction, help="a bout has its end frame")


def _space(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("space and movement")
    add, direction = group.add_argument, group.add_mutually_exclusive_group().add_argument
    shared: dict[str, Any] = {"dest": "y_up", "action": "store_const"}
    direction("--y-down", const=False, help="y points down in the file, as in an image", **shared)
    direction("--y-up", const=True, help="y points up in the file", **shared)
    add("--arena", type=arena, metavar="KIND:...", help=f"in the file's own units: {_ARENAS}")
    add("--scale", type=_positive, metavar="FACTOR", help="the length of one unit of the file")
    add("--unit", metavar="NAME", help="the unit of length after --scale, such as cm")
    add("--fill-gaps", type=_positive, metavar="TIME", help="fill gaps up to this long")
    add("--max-speed", type=_positive, metavar="SPEED", help="a faster step is a tracking jump")
    add("--window", type=_positive, metavar="TIME", help="the window that smooths the velocity")
    add("--min-gain", type=_positive, metavar="SPEED", help="the least gain in speed of a burst")


def _labels(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "labels (without any, states are found in the movement)"
    ).add_argument
    add("--labels", action="append", metavar="FILE", help="labels for the tracks; can be repeated")
    add(
        "--states",
        type=_states,
        metavar="laws|bursts|N|auto",
        help="bursts through the laws of motion or by a quick rule, or N hidden states; auto, the "
        "default, chooses by how the animals move",
    )
    add(
        "--labeled-from",
        type=_names_or_none,
        metavar="NAME,...",
        help='what a rule made them from, or "none"',
    )
    add(
        "--min-duration", type=_positive, metavar="TIME", help="a shorter bout joins the one before"
    )
    _add_columns(add, "--label-columns", "--columns for --labels")
    add("--label-format", choices=LABEL_FORMATS, help="--format for --labels")
    add("--label-time-unit", metavar="UNIT", help="--time-unit for --labels")
    add("--label-time-format", metavar="PATTERN", help="--time-format for --labels")
    add("--label-decimal", choices=(".", ","), metavar="MARK", help="--decimal for --labels")
    add("--offset", type=_finite, metavar="TIME", help="added to the times of the labels")
    add("--animals", type=_pairs, metavar="LABELLED=TRACKED,...", help="where names differ")
    add("--recordings", type=_pairs, metavar="LABELLED=TRACKED,...", help="where names differ")


def _analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add("--segment", type=_positive, metavar="TIME", help="the length of held-out segments (10 s)")
    add(
        "--splits",
        type=_number(int, 10, "a whole number, 10 or more"),
        default=40,
        metavar="N",
        help="random splits into training and test (40)",
    )
    add(
        "--seed",
        type=_number(int, 0, "a whole number, 0 or more"),
        default=0,
        metavar="N",
        help="for the splits, the surrogates and the simulation (0)",
    )
    add("--no-simulation", action="store_true", help="skip fitting and simulating the movement")
    add("--no-cache", action="store_true", help="neither read nor keep compiled programs")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxbehav", description="What makes an animal change what it is doing?")
    top.add_argument("--version", action="version", version=f"jaxbehav {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, usage: str, text: str) -> argparse.ArgumentParser:
        usage = f"jaxbehav {name} {usage} [options]"
        made = commands.add_parser(name, help=text, description=text, usage=usage)
        made.prog, made.allow_abbrev = f"jaxbehav {name}", False
        made.add_argument("--traceback", action="store_true", help="show where an error arose")
        return made

    analyze = command("analyze", "FILE... --out DIR", "Write a report on tracks or labels.")
    analyze.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="tracks, labels alone, or saved tracks; also folders and wildcards",
    )
    analyze.add_argument("--out", required=True, metavar="DIR", help="the folder for the report")
    analyze.add_argument("--facts", metavar="FILE", help="a table about animals or recordings")
    add = analyze.add_argument
    _add_columns(add, "--facts-columns", "--columns for --facts")
    add("--facts-decimal", choices=(".", ","), metavar="MARK", help="--decimal for --facts")
    identity = analyze.add_mutually_exclusive_group().add_argument
    for flag, said in (("--same-animals", "one animal"), ("--different-animals", "several")):
        text = f"one label in several recordings is {said}"
        identity(
            flag, dest="same_animals", action="store_const", const=said != "several", help=text
        )
    add("--variables", type=_names, metavar="NAME,...", help="further columns to test")
    add("--drop", type=_names, metavar="NAME,...", help="variables to leave out of the model")
    add("--focal", type=_names, metavar="ANIMAL,...", help="the others are only their neighbours")
    for add_options in (_reading, _space, _labels, _bouts, _analysis):
        add_options(analyze)
    demo = command("demo", "[--out DIR]", "Write a report on simulated fish.")
    demo.add_argument("--out", default="jaxbehav-demo", metavar="DIR", help="(jaxbehav-demo)")
    demo.add_argument(
        "--states",
        choices=("laws", "bursts"),
        default="laws",
        help="infer the bursts through the laws of motion (the default), or by a quick rule",
    )
    _analysis(demo)
    info = command("info", "FILE...", "Say what is in a file.")
    info.add_argument("files", nargs="+", metavar="FILE")
    _reading(info)
    _bouts(info)
    return top


def options_given(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def reading_options(args: Namespace) -> dict[str, Any]:
    return options_given(args, (*TEXT_OPTIONS, *POINT_OPTIONS, "fps", "encoding"))


def label_rules(args: Namespace) -> dict[str, Any]:
    rules = options_given(args, LABEL_RULES)
    if rules.get("unlabeled", "").lower() == "none":
        rules["unlabeled"] = None
    if rules.get("overlaps", "latest") not in ("latest", "unknown", "combine"):
        rules["overlaps"] = [name.strip() for name in rules["overlaps"].split(",")]
    return rules
