"""The closed loop for hidden states: the fitted animals walk by their steps and turns."""

import numpy as np

from .._data.recording import TIME_OF_DAY, Recording
from .._data.tracks import Tracks
from .._errors import InputError, quietly
from .._evaluation.resemblance import resemblance
from .._inference.decode import decode
from .._inference.hmm.parameters import flattened, unflattened
from .._inference.result import Fit
from .._model.model import Model, bases_of
from .._model.term import evolve
from .._simulation.simulate import simulate
from .closed_loop import MOST_ANIMALS, RUNS, ClosedLoop, for_any_animal
from .hidden_model import unlabeled
from .study import Study

_MOST_STEPS = 4000


def _require_walkable(study: Study, model: Model) -> None:
    if "z" in study.tracks.variables:
        raise InputError("Steps and turns make paths in a plane, and these tracks have z.")
    if min(len(recording.animals) for recording in study.tracks.recordings) > MOST_ANIMALS:
        raise InputError(f"The report simulates up to {MOST_ANIMALS} animals; jb.simulate, more.")
    if study.arena is None and any(len(r.animals) > 1 for r in study.tracks.recordings):
        raise InputError("Simulated animals need walls to stay together. Give --arena.")
    if cues := {basis.name for basis in bases_of(model)} & set(study.extra) - {TIME_OF_DAY}:
        raise InputError(f"The simulation cannot know {', '.join(sorted(cues))} along a new path.")


def _by_step(tracks: Tracks, interval: float) -> Tracks:
    """Only the rows at which steps begin, with the speed of each, so that both sides are alike."""

    def thinned(recording: Recording) -> Recording:
        own = recording.take(np.flatnonzero(np.isfinite(recording.variables["step"]).any(axis=1)))
        kept = {name: own.variables[name] for name in "xy"}
        return own.replace(variables=kept | {"speed": own.variables["step"] / interval})

    found = [r for r in map(thinned, tracks.recordings) if len(r.time) > 1]
    return tracks.replace(recordings=tuple(found), variables=("x", "y", "speed"), levels={})


def walked_loop(study: Study, fit: Fit, seed: int) -> ClosedLoop:
    """The simulated states are decoded as the real ones were, so that the bouts compare."""
    assert study.inferred is not None
    _require_walkable(study, fit.model)
    constant, interval = study.inferred.model, study.inferred.interval
    flat = for_any_animal(flattened(fit.model), fit)
    chosen = [r for r in study.tracks.recordings if len(r.animals) <= MOST_ANIMALS][:RUNS]
    real = study.tracks.replace(recordings=tuple(chosen))
    duration = min(max(r.time[-1] - r.time[0] for r in chosen), _MOST_STEPS * interval)
    runs = []
    for model in (unflattened(flat, fit.model, numbers=False), constant):
        with quietly():
            walking = evolve(model, arena=study.arena)
            made = simulate(walking, real, duration=duration, dt=interval, runs=RUNS, key=seed)
            runs.append(_by_step(decode(constant, unlabeled(made)), interval))
    real = _by_step(real, interval)
    return ClosedLoop(
        real, None, runs[0], *(resemblance(real, own, arena=study.arena) for own in runs)
    )
