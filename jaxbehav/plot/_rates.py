"""The plot of fitted rates: which panels it has, and what its footnote says."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.tracks import Tracks
from .._errors import InputError
from .._inference.averaging import Averages
from .._inference.result import Fit
from .._model.categories import Random
from .._model.covariate import PairCovariate
from . import _layout as layout
from ._arguments import chosen_transitions, require
from ._rate_panels import Drawn, constant_label, draw_constants, draw_curves, draw_map, informative
from ._scales import bases_of
from ._slices import evaluate, slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVES_IN_A_PANEL = 3
_MOST_PANELS = 120


def _panels(drawn: Sequence[Drawn]) -> list[list[list[Drawn]]]:
    """Groups of panels, each of which is a list of slices."""
    groups: dict[Any, dict[Any, list[Drawn]]] = {}
    for one in drawn:
        pair, along, section = one.piece
        group = (along, pair) if len(along) == 2 and section else along
        panel = [None, (pair[0], section), (pair, section)][len(along)]
        groups.setdefault(group, {}).setdefault(panel, []).append(one)

    def split(panel: list[Drawn]) -> list[list[Drawn]]:
        size = _CURVES_IN_A_PANEL if panel[0].scales else 8
        return [panel[first : first + size] for first in range(0, len(panel), size)]

    return [
        [part for panel in group.values() for part in split(panel)] for group in groups.values()
    ]


def _remarks(fit: Fit, drawn: Sequence[Drawn], averaged: bool) -> list[str]:
    remarks, others = [], "at their median in the source state, or first level"
    others = "averaged over, as they occurred in the source state" if averaged else others
    for piece, scales, values in drawn:
        bases, fixed = bases_of(fit, piece.pair), {*piece.along, *dict(piece.section)}
        held = [b for b in bases if b.name not in fixed and not isinstance(b, Random)]
        cases = {
            "Intervals are 95%.": len(scales) < 2,
            "Blank: no data, or too little.": len(scales) == 2
            and np.isnan(informative(values)).any(),
            "Triangles: upper bounds, where no switch was seen.": (values[0] == 0).any(),
            f"Other covariates are {others}.": held,
            "Rates are for one neighbour.": any(
                isinstance(b.covariate, PairCovariate) and (b.name in fixed or not averaged)
                for b in bases
            ),
        }
        remarks += [remark for remark, applies in cases.items() if applies]
    return remarks


def rates(
    fit: Fit,
    covariates: str | Sequence[str] | None = None,
    *,
    transitions: Any = None,
    at: Mapping[str, Any] | None = None,
    min_exposure: float = 0.0,
    log: bool = True,
    ax: "Axes | None" = None,
    average_over: Tracks | Averages | None = None,
) -> "Figure | Axes":
    """The fitted rates: curves with 95% bands, and heat maps for products.

    A curve has the colour of the state that it leads to. A triangle is an upper bound, where no
    switch was seen. A cell of a map is blank if it was never visited, or if its interval spans more
    than a factor of 100. The result is the figure, or `ax` if that was given.

    Args:
        covariates: One name for curves, or two for maps. By default, each term is drawn, and a
            product of three is cut into cross-sections.
        transitions: A (source, target), or a list of them. By default, all.
        at: Values for covariates that are not drawn. Several values give a cross-section each.
            Others are held at their median in the source state, or at their first level.
        min_exposure: A tile in which the animals spent less time is left blank.
        log: Whether rates have a logarithmic scale.
        ax: For curves along one covariate, for one map, or for constant rates.
        average_over: Tracks, such as those that were fitted. The other covariates are then not
            held, and each rate is its mean over them as they occurred in the source state.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> fit = jb.fit(jb.Model(jb.Linear("z")), tracks)
        >>> figure = jb.plot.rates(fit, transitions=[("up", "stop"), ("down", "stop")])
    """
    require(fit, Fit, "rates", "the result of jb.fit")
    along = [covariates] if isinstance(covariates, str) else covariates
    pairs = chosen_transitions(transitions, fit.model.transitions)
    pieces = list(dict.fromkeys(slices(fit, pairs, along, at or {})))
    if not pieces:
        raise InputError(f"No transition has all of the covariates {covariates!r}.")
    if average_over is None or isinstance(average_over, Averages):
        averages = average_over
    else:
        require(average_over, Tracks, "rates", "Tracks as average_over")
        averages = Averages(fit, average_over)
    drawn = [Drawn(piece, *evaluate(fit, piece, min_exposure, averages)) for piece in pieces]
    groups = _panels(drawn)
    panels, mapped = list(itertools.chain(*groups)), any(len(p.along) == 2 for p in pieces)
    if ax is not None:
        if len({piece.along for piece in pieces}) > 1 or (mapped and len(pieces) > 1):
            raise InputError(
                f"This needs {len(panels)} panels, and ax= holds one. Choose with covariates=, "
                "transitions= and at=, or leave ax out."
            )
        figure, axes, panels = None, [layout.tidy(ax)], [drawn]
    elif len(panels) > _MOST_PANELS:
        raise InputError(f"This needs {len(panels)} panels. Choose some with transitions= or at=.")
    elif not any(piece.along for piece in pieces):
        height = 1.3 + layout.rows_height([constant_label(fit, piece) for piece in pieces])
        figure = layout.new_figure(6.5, height)
        axes, panels = [layout.tidy(figure.add_subplot())], [drawn]
    else:
        figure, axes = layout.panel_grid([len(group) for group in groups], 3.8 if mapped else 3.5)
    for axis, panel in zip(axes, panels, strict=True):
        if len(panel[0].scales) == 2:
            alike = [one for one in drawn if one.piece[:2] == panel[0].piece[:2]]
            draw_map(fit, axis, panel[0], alike, log)
        else:
            (draw_curves if panel[0].scales else draw_constants)(fit, axis, panel, log)
    if figure is None:
        return axes[0]
    if any(piece.along for piece in pieces):
        layout.make_room(figure, axes)
    layout.footnote(figure, _remarks(fit, drawn, averages is not None))
    return figure
