"""A fit through the laws of motion is checked on a path of its states that is drawn at random."""

import jax

from ..._data.tracks import Tracks
from ..._errors import quietly
from ..._inference.fit import fit_with
from ..._inference.kalman.method import as_it_was_known, sweep_over
from ..._inference.options import Options
from ..._inference.result import Fit
from ..._machine import computing
from ..._model.term import evolve

DRAWN = (
    "The states are hidden, so this checks the same terms, fitted to one path of the states that "
    "was drawn given the positions. It does not check the laws: jb.resemblance does."
)


def on_drawn_path(fit: Fit, tracks: Tracks) -> tuple[Fit, Tracks]:
    fit._require_rates()
    with computing(), quietly():
        drawn = as_it_was_known(
            sweep_over(fit.model, tracks, fit.max_gap), tracks, jax.random.key(0)
        )
        options = Options(max_gap=fit.max_gap, select=False, look_for_differences=False)
        return fit_with(evolve(fit.model, on_entry={}, noise=None), drawn, options), drawn
