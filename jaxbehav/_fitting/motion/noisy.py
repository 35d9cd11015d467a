"""Noise in the motion. Paths that ignore it give wrong laws, so the filter fits those again."""

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, quietly
from ..._likelihoods.motion.likelihood import with_states
from ..._likelihoods.motion.space import space_of
from ..._model.model import Model
from ..._model.noise import Noise
from ..._model.term import Intercept, evolve
from ...laws import Burst
from ..options import Options
from ..result import Fit
from ..through_laws.fit import fit_through_laws
from .objective import Objective
from .search import Optimum

# Below this share of the distance travelled, a misfit is the solver's own.
_NEGLIGIBLE = 2e-3
_LEAST_CORRELATION = 0.05


def strays(objective: Objective, optimum: Optimum) -> bool:
    """Whether the data stay on one side of their paths, which a tracker's noise does not do."""
    segments, point = objective.segments, optimum.point
    misfit, pairs = objective.misfits(point.vector, point.profile.local), segments.real[:, 1:]
    for number, name in enumerate(objective.problem.compared):
        own, travel = misfit[..., number], np.ptp(segments.own[name], axis=1).mean()
        agree = np.sign(own[:, 1:] * own[:, :-1])[pairs]
        is_clear = agree.size and agree.mean() > _LEAST_CORRELATION + 3 / agree.size**0.5
        if is_clear and np.median(np.abs(own[segments.real])) > _NEGLIGIBLE * travel:
            return True
    return False


def filtered(
    model: Model, tracks: Tracks, objectives: list[Objective], max_gap: float | None
) -> Fit | None:
    """None if the filter would not be fitting the same laws to the same variables."""
    if any(type(law) is Burst for law in model.motion.values()):
        return None
    laws = {state: law for state, law in model.motion.items() if state in tracks.states}
    entries = {state: entry for state, entry in model.on_entry.items() if state in tracks.states}
    plain = Model(Intercept(), motion=laws, on_entry=entries, arena=model.arena)
    problems = [objective.problem for objective in objectives]
    compared = {name for problem in problems for name in problem.compared}
    followed = {name for problem in problems for name in (*problem.moved, *problem.defaults)}
    try:
        space = space_of(with_states(plain, tracks), tracks)
        if compared - set(space.variables[: space.measured]) or set(space.hidden) - followed:
            return None
        with quietly():
            return fit_through_laws(plain, tracks, Options(None, "motion", max_gap=max_gap))
    except InputError:
        return None


def with_estimates_of(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    found = fit.parameters().set_index(["state", "name"])
    found = found.reindex(pd.MultiIndex.from_frame(table.loc[:, ["state", "parameter"]]))
    return table.assign(**{name: np.array(found[name]) for name in ("estimate", "std_error")})


def noise_of(fit: Fit) -> Noise:
    """A state without a law stays still, whatever the animals did in it."""
    noise = fit.model.noise or Noise()
    motion = {state: own for state, own in noise.motion.items() if state in fit.model.motion}
    return evolve(noise, motion=motion)
