"""The closed loop: fit the laws of motion, let the fitted fish swim, and measure them."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .. import laws
from .._data.recording import usual_step
from .._data.tracks import Tracks
from .._errors import InputError, quietly
from .._evaluation.resemblance import Resemblance, resemblance
from .._inference.result import Fit
from .._model.design import predictor
from .._model.model import Model, terms_of, with_terms
from .._model.term import Sum, flat_coef, with_flat_coef
from .._regression.columns import is_random
from .._shooting.fit_motion import fit_motion
from .._simulation.simulate import simulate
from .study import Study

MOST_ANIMALS = 30
_MOST_CELLS = 12_000
RUNS, STEPS_A_FRAME = 3, 3


class ClosedLoop(NamedTuple):
    """`constant` is for animals with constant rates. Those with hidden states have no `laws`."""

    real: Tracks
    laws: pd.DataFrame | None
    simulated: Tracks
    fitted: Resemblance
    constant: Resemblance


def require_fish(study: Study) -> None:
    if not study.turns:
        raise InputError(
            "The built-in laws of motion are for burst-and-coast swimmers. They need x, y and the "
            "states passive, left and right."
        )
    if "z" in study.tracks.variables:
        raise InputError("The built-in laws of motion are for a plane, and these tracks have z.")
    if study.arena is None:
        raise InputError("Simulated animals need walls. Give --arena.")
    if study.tracks.time_unit is None:
        raise InputError("The unit of time is not known. Give --time-unit or --fps.")
    if min(len(recording.animals) for recording in study.tracks.recordings) > MOST_ANIMALS:
        raise InputError(f"The report simulates up to {MOST_ANIMALS} animals; jb.simulate, more.")


def excerpt(tracks: Tracks, cells: int) -> Tracks:
    """The start of the first few recordings. More would cost time, and barely move the laws."""
    chosen = [r for r in tracks.recordings if len(r.animals) <= MOST_ANIMALS][:RUNS]
    cut = (r.take(slice(cells // len(chosen) // len(r.animals))) for r in chosen)
    return tracks.replace(recordings=tuple(cut))


def for_any_animal(model: Model, fit: Fit) -> Model:
    """The fitted rates without the baseline's differences, whose mean goes to the intercept."""
    terms = {}
    for owner, term in terms_of(model).items():
        (intercept, *parts), kept, mean = term.parts, [], 0.0
        for part in parts:
            if part.label == "time" and owner in fit._samples:
                times = {"time": fit._samples[owner]["time"].quantiles}
                with jax.enable_x64(True):
                    mean += float(predictor(part, times, len(times["time"])).mean())  # pyright: ignore
            elif not is_random(part):
                kept.append(part)
        terms[owner] = Sum((intercept.with_coef(intercept.coef + mean), *kept))
    return with_terms(model, terms)


def _with_constant_rates(model: Model, fit: Fit) -> Model:
    """Zeroed terms, unlike absent ones, let the compiled simulator be used again."""
    totals, terms = fit.counts().query("term == 'intercept'"), {}
    for source, target, switches, exposure in totals[
        ["source", "target", "switches", "exposure"]
    ].to_numpy():
        coef = np.zeros_like(flat_coef(model.rates[source, target]))
        coef[0] = np.log(max(switches, 1e-9) / max(exposure, 1e-9))
        terms[source, target] = with_flat_coef(model.rates[source, target], coef)
    return with_terms(model, terms)


def closed_loop(study: Study, fit: Fit, seed: int) -> ClosedLoop:
    require_fish(study)
    real = excerpt(study.tracks, _MOST_CELLS)
    model = for_any_animal(fit.model, fit).with_motion(laws.burst_and_coast(), arena=study.arena)
    motion = fit_motion(model, real, per_burst=True)
    step = usual_step(real.recordings[0])
    duration = step * max(len(recording.time) for recording in real.recordings)
    options: dict[str, Any] = dict(duration=duration, dt=step, exact_times=False)
    # The stepped method compiles in a fraction of the time, and copes with larger groups.
    options |= dict(method="stepped", step=step / STEPS_A_FRAME)
    options |= dict(runs=RUNS, key=seed)
    simulated = simulate(motion.model, real, **options)
    # Its warnings would be of terms that are zero, and would read as if they were the fit's.
    with quietly():
        constant = simulate(_with_constant_rates(motion.model, fit), real, **options)
    scores = (resemblance(real, tracks, arena=study.arena) for tracks in (simulated, constant))
    return ClosedLoop(real, motion.table, simulated, *scores)
