"""What all plots share: checks of arguments, the states' colours, labels, panels and legends."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .. import covariates
from .._data.wording import speed_unit, time_step
from .._errors import InputError, listing
from .._model.covariate import AnyCovariate
from .._model.model import Transition

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# Seven of Okabe and Ito's colours for colour-blind readers, then Paul Tol's and their yellow.
_PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#332288", "#882255", "#F0E442", "#999933", "#44AA99"),
)
GREY, _PALE_GREY, UNKNOWN_COLOR = "#8C8C8C", "#BBBBBB", "#E0E0E0"
DASHES = ("-", "--", ":", "-.")
_RESTING = {"passive", "rest", "resting", "stop", "still", "idle", "other", "none", "unlabeled"}
# The characters that fit along the side of a panel.
UPRIGHT = 24
_BUILT_IN: dict[type, str] = {
    covariates._WallDistance: "wall_distance",
    covariates._NeighborDistance: "neighbor_distance",
    covariates._NeighborSpeed: "speed",
    covariates._NeighborVelocity: "speed",
    covariates._NeighborOffset: "x",
    covariates._WallBearing: "bearing",
    covariates._Bearing: "bearing",
    covariates._RelativeHeading: "relative_heading",
}
_MOST_LEVELS_NAMED = 15


def require(value: Any, kind: type, function: str, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"plot.{function} takes {source}, but got {type(value).__name__}.")


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def chosen_transitions(transitions: Any, known: Sequence[Transition]) -> list[Transition]:
    """One (source, target) or several, as a list. None is all that are known."""
    if transitions is None:
        return list(known)
    given = list(transitions) if _is_several(transitions) else [transitions]
    pairs = []
    for pair in given if given and all(map(_is_several, given)) else [given]:
        names = tuple(map(str, pair))
        if names not in known:
            raise InputError(
                f"There is no transition {names!r}. Give a (source, target) or a list of them, "
                f"from {listing(known)}."
            )
        pairs.append(names)
    return list(dict.fromkeys(pairs))


def state_colors(states: Iterable[str]) -> dict[str, str]:
    """A colour for each state. It depends on the set of names, and not on their order.

    A resting state, such as "passive" or "idle", is grey.

    Examples:
        >>> sorted(jb.plot.state_colors(["walk", "rest"]))
        ['rest', 'walk']
    """
    names = sorted(set(states))
    resting = [name for name in names if name.lower() in _RESTING][:1]
    others = [name for name in names if name not in resting]
    colors = {name: _PALETTE[index % len(_PALETTE)] for index, name in enumerate(others)}
    # To a colour-blind reader, the third and the fourth colour look like a middle grey.
    return dict.fromkeys(resting, GREY if len(others) < 3 else _PALE_GREY) | colors


def _wrapped(text: str, width: int, most: int) -> list[str]:
    lines = [""]
    for word in re.findall(rf"[^\s_]{{1,{width}}}_?\s*|_\s*", text):
        if lines[-1] and len((lines[-1] + word).rstrip()) > width:
            lines.append("")
        lines[-1] += word
    if len(lines) > most:
        # The end of a name holds its number or its unit.
        rest, half = "".join(lines[most - 1 :]), width // 2
        lines[most - 1 :] = [f"{rest[: width - half - 1]}…{rest[-half:]}"]
    return [line.rstrip() for line in lines]


def plain(text: object, width: int = 34, lines: int = 4) -> str:
    """Text that matplotlib shows as it is. Each of its lines is wrapped into at most `lines`."""
    import matplotlib

    wrapped = "\n".join(s for line in str(text).split("\n") for s in _wrapped(line, width, lines))
    return wrapped.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else wrapped


def linked(names: Sequence[str], sign: str = "→", width: int = 34) -> str:
    """Names with a sign between them, on a line each if they do not fit on one."""
    line = f" {sign} ".join(names)
    return line if len(line) <= width else f"\n{sign} ".join(names)


def unit_of(covariate: str | AnyCovariate, time: str | None, length: str | None) -> str | None:
    """The unit of a variable or of a built-in covariate, if it is known."""
    if not isinstance(covariate, str):
        if isinstance(covariate.fn, covariates._Nearest):
            return unit_of(covariate.fn.covariate, time, length)
        covariate = _BUILT_IN.get(type(covariate.fn), covariate.name)
    if covariate in ("time", "dwell"):
        return time
    if covariate in ("heading", "bearing", "relative_heading"):
        return "rad"
    if covariate == "angular_velocity":
        return f"rad/{time_step(time)}"
    if covariate in ("x", "y", "z", "wall_distance", "neighbor_distance"):
        return length
    if covariate in ("speed", "vx", "vy", "vz", "acceleration") and time and length:
        return speed_unit(length, time) + ("²" if covariate == "acceleration" else "")
    return None


def with_unit(name: str, unit: str | None, width: int = 34) -> str:
    """The label of an axis."""
    return plain(f"{name} ({unit})" if unit else name, width)


def density_label(unit: str | None) -> str:
    return with_unit("density", unit and f"per {time_step(unit)}", UPRIGHT)


def tidy(ax: "Axes") -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def new_figure(width: float, height: float) -> "Figure":
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def figure_of(drawn: "Axes | Figure") -> "Figure":
    return drawn.figure.figure


def axis_or_new(ax: "Axes | None", width: float, height: float) -> "Axes":
    return tidy(ax or new_figure(width, height).add_subplot())


def rows_height(labels: Sequence[str]) -> float:
    """The inches that a row for each label needs."""
    return len(labels) * (0.08 + 0.16 * max(1 + label.count("\n") for label in labels))


def name_rows(ax: "Axes", labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    ax.set_ylim(len(labels) - 0.5, -0.5)


def name_levels(axis: "Axis", levels: Iterable[Any]) -> None:
    """Ticks at 0, 1, 2 and so on along a panel, wrapped, turned or shortened so that they fit."""
    names = [str(level) for level in levels]
    at = range(0, len(names), -(-len(names) // _MOST_LEVELS_NAMED))
    names, across = [names[index] for index in at], axis is axis.axes.xaxis
    if across and (len(at) <= 2 or len(at) * (1 + max(map(len, names))) <= 30):
        labels, rotation = [plain(name, 32 // len(at)) for name in names], 0
    else:
        labels, rotation = [plain(name, 26, max(1, 12 // len(at))) for name in names], 90 * across
    axis.set_ticks(at, labels, rotation=rotation, fontsize="x-small" if len(at) > 3 else "small")


def panel_grid(counts: Sequence[int], width: float = 3.5) -> tuple["Figure", list["Axes"]]:
    """An axis for each panel. `counts` are the sizes of groups, which a row does not split."""
    total, largest = sum(counts), max(counts)
    columns = min(total, 3) if largest == 1 else largest if largest <= 4 else 3 + (largest % 3 > 0)
    columns = 2 if largest == 1 and total == 4 else columns
    cells, cell = [], 0
    for count in counts:
        if cell % columns and cell % columns + count > columns:
            cell += -cell % columns
        cells += range(cell, cell + count)
        cell += count
    rows = -(-cell // columns)
    figure = new_figure(max(width * columns, 4.8), 2.7 * rows + 0.4)
    grid = figure.add_gridspec(rows, columns, hspace=0.08)
    return figure, [tidy(figure.add_subplot(grid[divmod(cell, columns)])) for cell in cells]


def _inches(artist: Any) -> tuple[float, float]:
    return tuple(artist.get_window_extent().size / artist.figure.dpi)


def _overhang(axis: "Axis", dimension: int) -> float:
    """The inches by which an axis's text is deeper than a line and a row of numbers."""
    from matplotlib.ticker import FixedLocator

    # Only names can be long, and numbers are slow to lay out.
    names = axis.get_ticklabels() if isinstance(axis.get_major_locator(), FixedLocator) else []
    deepest = max((_inches(name)[dimension] for name in names), default=0)
    return 0.18 * axis.get_label_text().count("\n") + max(deepest - 0.3, 0)


def make_room(figure: "Figure", axes: Iterable["Axes"]) -> None:
    """Grow a grid by what its text takes beyond a line, which would else squeeze the panels."""
    rows: dict[int, list[tuple[float, float]]] = {}
    columns: dict[int, list[float]] = {}
    for ax in axes:
        cell: Any = ax.get_subplotspec()
        legend = ax.get_legend()
        above = 0.18 * ax.get_title().count("\n")
        above += _inches(legend)[1] if legend and legend.get_gid() == "above" else 0
        below, left = _overhang(ax.xaxis, 1), _overhang(ax.yaxis, 0)
        rows.setdefault(cell.rowspan.start, []).append((above, below))
        columns.setdefault(cell.colspan.start, []).append(left)
    taller = sum(max(side) for row in rows.values() for side in zip(*row, strict=True))
    wider = sum(map(max, columns.values()))
    figure.set_size_inches(figure.get_figwidth() + wider, figure.get_figheight() + taller)


def legend(
    parent: "Axes | Figure", handles: Mapping[str, Any], width: int = 24, **options: Any
) -> "Legend":
    # matplotlib hides a label that starts with an underscore.
    labels = [plain(name, width) for name in handles]
    labels = [f" {label}" if label.startswith("_") else label for label in labels]
    return parent.legend(list(handles.values()), labels, frameon=False, fontsize="small", **options)


def legend_above(ax: "Axes", handles: Mapping[str, Any]) -> float:
    """A legend between a panel and its title. The result is the title's padding, in points."""
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    made = legend(ax, handles, 42, labelspacing=0.2, handlelength=1.5, **place)
    made.set_gid("above")
    return 72 * _inches(made)[1] + 3


def legend_beside(parent: "Axes | Figure", handles: Mapping[str, Any], grow: bool) -> None:
    """A legend to the right. With `grow`, the figure is enlarged to hold it."""
    figure, place = parent.figure.figure, {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    options: dict[str, Any] = {"loc": "outside right upper"} if parent is figure else place
    options |= {"handlelength": 1.5, "ncols": 1 + (len(handles) - 1) // 14}
    width, height = _inches(legend(parent, handles, **options))
    if grow:
        figure.set_figwidth(figure.get_figwidth() + width)
        figure.set_figheight(max(figure.get_figheight(), height + 0.7))


def footnote(figure: "Figure", sentences: Iterable[str]) -> None:
    text = " ".join(dict.fromkeys(sentences))
    if text:
        width = int(15 * figure.get_figwidth())
        figure.supxlabel(textwrap.fill(text, width), fontsize=8, color="0.3", parse_math=False)
