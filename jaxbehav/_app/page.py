"""The pieces of an HTML page. Each takes plain text and escapes it."""

import base64
import io
import numbers
import re
from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd

GENERATOR = '<meta name="generator" content="jaxbehav">'
_DPI = 130
_MOST_ROWS = 60
_OPTION = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; margin: 0 auto;
  max-width: 62rem; padding: 1.5rem 1.2rem 4rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .3rem }
h2 { font-size: 1.3rem; margin-top: 2.6rem; border-bottom: 1px solid #ddd }
h3 { font-size: 1.05rem; margin: 1.6rem 0 .3rem }
p, li { max-width: 52rem } li { margin: .4rem 0 } a { color: #005b8f }
nav a { margin-right: 1rem; display: inline-block }
.quiet, figcaption { color: #555; font-size: .92rem }
li .quiet { display: block }
.notice { background: #fdf6e3; border-left: 4px solid #e69f00; padding: .6rem .9rem }
figure { margin: 1rem 0 } img { max-width: 100%; height: auto }
.option { white-space: nowrap }
.scroll { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
th, td { padding: .25rem .9rem .25rem 0; text-align: left; border-bottom: 1px solid #e4e4e4;
  vertical-align: top }
th { border-bottom-color: #888 } .number { text-align: right; white-space: nowrap }
summary { cursor: pointer; color: #005b8f } code { font-size: .88rem }
@media print { nav { display: none } figure, table { break-inside: avoid } }
"""


def element(tag: str, text: object, style: str | None = None) -> str:
    # A browser would break the line between an option and its hyphens.
    content = _OPTION.sub(r"<span class=option>\g<0></span>", escape(str(text)))
    return f"<{tag}{f' class={style}' if style else ''}>{content}</{tag}>"


def bullets(items: Iterable[str]) -> str:
    """A list of items that are HTML already."""
    return "<ul>" + "".join(f"<li>{item}</li>" for item in items) + "</ul>"


def folded(summary: str, content: str) -> str:
    return f"<details>{element('summary', summary)}{content}</details>"


def _cell(value: Any) -> str:
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if pd.isna(value):
        return "–"
    if isinstance(value, float):
        return (f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}").replace("-", "−")
    return str(value)


def table(frame: pd.DataFrame) -> str:
    styles = ["number" if pd.api.types.is_numeric_dtype(kind) else None for kind in frame.dtypes]
    rows = [[element("th", name, style) for name, style in zip(frame, styles, strict=True)]]
    rows += [
        [element("td", _cell(value), style) for value, style in zip(row, styles, strict=True)]
        for row in frame[:_MOST_ROWS].itertuples(index=False)
    ]
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    cut = f"The first {_MOST_ROWS} of {len(frame):,} rows. The CSV file has all."
    rest = element("p", cut, "quiet") if len(frame) > _MOST_ROWS else ""
    return f"<div class=scroll><table>{body}</table></div>{rest}"


def picture(drawn: Any, caption: str) -> str:
    """A figure, or the figure of an axis, embedded in the page. It is closed afterwards."""
    import matplotlib.pyplot as plt

    figure, buffer = drawn.figure, io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    plt.close(figure)
    data, width = base64.b64encode(buffer.getvalue()).decode(), round(90 * figure.get_figwidth())
    image = f'<img alt="{escape(caption)}" width={width} src="data:image/png;base64,{data}">'
    return f"<figure>{image}{element('figcaption', caption)}</figure>"


def document(title: str, opening: str, sections: dict[str, str], head: str) -> str:
    """A page that loads nothing and runs nothing."""
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = "".join(f'<a href="#{anchors[name]}">{escape(name)}</a>' for name in sections)
    body = "\n".join(
        f'<section id="{anchors[name]}">{element("h2", name)}\n{content}</section>'
        for name, content in sections.items()
    )
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{GENERATOR}\n{head}\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body>{element('h1', title)}{opening}<nav>{links}</nav>\n{body}</body></html>\n"
    )
