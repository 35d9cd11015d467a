"""Tables and pictures, in the form that the templates show."""

import base64
import io
import numbers
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 130
_MOST_ROWS = 60


class Table(NamedTuple):
    """`rows` may be only the first of all `length`. `numeric` has an entry for each column."""

    names: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    length: int


class Picture(NamedTuple):
    base64: str
    width: int
    caption: str
    format: str = "png"


def _cell(value: object) -> str:
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if pd.isna([value])[0]:
        return "–"
    if isinstance(value, float):
        return (f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}").replace("-", "−")
    return str(value)


def table(frame: pd.DataFrame) -> Table:
    return Table(
        names=[str(name) for name in frame],
        numeric=[pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes],
        rows=[list(map(_cell, row)) for row in frame[:_MOST_ROWS].itertuples(index=False)],
        length=len(frame),
    )


def by_transition(frame: pd.DataFrame) -> pd.DataFrame:
    rest = frame.drop(columns=["source", "target"])
    rest.insert(0, "transition", frame["source"] + " → " + frame["target"])
    return rest.rename(columns={"p_value": "p"})


def picture(figure: "Figure", caption: str) -> Picture:
    """The figure is closed afterwards."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    plt.close(figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    return Picture(data, round(90 * figure.get_figwidth()), caption)
