"""The predictive simulation: let the fitted animals move, and measure them as the real ones were.

Each source of states gives a `_Simulator`. One function runs any of them against the data.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .. import laws
from .._data.jitter import jitter
from .._data.recording import TIME_OF_DAY, Recording, usual_step
from .._data.tracks import Tracks
from .._errors import InputError, quietly
from .._evaluation.resemblance import Resemblance, resemblance
from .._inference.fit import decode
from .._inference.hmm.parameters import flattened, unflattened
from .._inference.kalman.e_step import Expected
from .._inference.kalman.likelihood import THROUGH_LAWS
from .._inference.kalman.m_step import newton_step_of_rates, regressed_rates
from .._inference.kalman.method import sweep_over
from .._inference.options import Options
from .._inference.result import Fit
from .._keys import KeyLike
from .._machine import computing
from .._model.design import predictor
from .._model.model import Model, Noise, bases_of, terms_of, with_terms
from .._model.term import Sum, evolve, flat_coef, with_flat_coef
from .._model.trainable import flat_names
from .._regression.columns import is_random
from .._shooting.fit_motion import fit_motion
from .._simulation.simulate import simulate
from .claims import Claims
from .study import Study, unlabeled
from .swimmers import as_swimming, neighbors_place

_MOST_ANIMALS = 30
_RUNS, _STEPS_A_FRAME = 3, 3
# A pair that loses each other stays apart for long, so few runs give a noisy distance.
_RUNS_OF_SWIMMERS = 12
# More data would cost time, and barely move the laws or the distances.
_CELLS_FOR_LAWS, _CELLS_OF_SWIMMERS, _MOST_STEPS = 12_000, 24_000, 4000


class PredictiveCheck(NamedTuple):
    """`constant` is for animals with constant rates. Those that walk by steps have no `laws`."""

    real: Tracks
    laws: pd.DataFrame | None
    simulated: Tracks
    fitted: Resemblance
    constant: Resemblance


class _Simulator(NamedTuple):
    """All that the predictive simulation needs to know of a kind of animal.

    Attributes:
        fitted, constant: The fitted model, and one with constant rates.
        start: The part of the data from which the runs start.
        real: That part as it is compared.
        duration: Of a run of the predictive check.
        options: For `simulate`, with its `dt`.
        observed: What the analysis would make of a simulation, if it were the data.
        noise: The tracker's, where the model's own steps do not hold it already.
        runs: Of each of the two models.
    """

    fitted: Model
    constant: Model
    start: Tracks
    real: Tracks
    duration: float
    options: dict[str, Any]
    observed: Callable[[Tracks, KeyLike], Tracks] = lambda tracks, key: tracks
    noise: Noise | None = None
    laws: pd.DataFrame | None = None
    runs: tuple[int, int] = (_RUNS, _RUNS)


def _require_few_animals(study: Study) -> None:
    if min(len(recording.animals) for recording in study.tracks.recordings) > _MOST_ANIMALS:
        raise InputError(f"The report simulates up to {_MOST_ANIMALS} animals; jb.simulate, more.")


def _require_fish(study: Study) -> None:
    if not study.turns:
        raise InputError(
            "The built-in laws of motion are for burst-and-coast swimmers. They need x, y and the "
            "states passive, left and right."
        )
    if "z" in study.tracks.variables:
        raise InputError("The built-in laws of motion are for a plane, and these tracks have z.")
    if study.arena is None:
        raise InputError("Simulated animals need walls. Give arena=.")
    if study.tracks.time_unit is None:
        raise InputError("The unit of time is not known. Read the tracks with time_unit= or fps=.")
    _require_few_animals(study)


def _require_no_columns(claims: Claims, model: Model) -> None:
    """A measured column is known along the real paths alone."""
    study, read = claims.study, {basis.name for basis in bases_of(model)}
    measured = set(study.tracks.variables) - {"x", "y", "speed", "heading", *study.facts}
    cues = read & set(study.columns) | measured & {n for v in claims.variables for n in v.reads}
    if cues := cues - {TIME_OF_DAY, "time"}:
        raise InputError(f"The simulation cannot know {', '.join(sorted(cues))} along a new path.")


def _first_recordings(tracks: Tracks) -> Tracks:
    chosen = [r for r in tracks.recordings if len(r.animals) <= _MOST_ANIMALS][:_RUNS]
    return tracks.replace(recordings=tuple(chosen))


def _excerpt(tracks: Tracks, cells: int) -> Tracks:
    first = _first_recordings(tracks)
    return first._map(lambda r: r.take(slice(cells // len(first.recordings) // len(r.animals))))


def _by_frames(real: Tracks) -> tuple[float, dict[str, Any]]:
    """The duration and the options for swimmers.

    The stepped method compiles in a fraction of the time, and copes with larger groups.
    """
    dt = usual_step(real.recordings[0])
    options = {"dt": dt, "exact_times": False, "method": "stepped", "step": dt / _STEPS_A_FRAME}
    return dt * max(len(recording.time) for recording in real.recordings), options


def _for_any_animal(model: Model, claims: Claims) -> Model:
    """The fitted rates without the baseline's differences, whose mean goes to the intercept."""
    fit, terms = claims.fit, {}
    is_baseline = not any(variable.name == "time" for variable in claims.variables)
    for owner, term in terms_of(model).items():
        (intercept, *parts), kept, mean = term.parts, [], 0.0
        for part in parts:
            if part.label == "time" and is_baseline and owner in fit._samples:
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


def _of_labeled_fish(claims: Claims) -> _Simulator:
    """The laws are fitted to the labelled bouts."""
    study, fit = claims.study, claims.fit
    _require_fish(study)
    real = _excerpt(study.tracks, _CELLS_FOR_LAWS)
    model = _for_any_animal(fit.model, claims).with_motion(
        laws.burst_and_coast(), arena=study.arena
    )
    motion = fit_motion(model, real, per_burst=True)
    constant = _with_constant_rates(motion.model, fit)
    seen = real.recordings[0].variables
    noise = Noise(tracking={axis: np.nan_to_num(jitter(seen[axis].T)) for axis in "xy"})
    return _Simulator(
        motion.model, constant, real, real, *_by_frames(real), noise=noise, laws=motion.table
    )


def _laws_table(fit: Fit, tracks: Tracks) -> pd.DataFrame:
    """As `MotionFit.table`. The misfit is the tracker's noise, as the filter leaves no other."""
    table, noise = fit.parameters().rename(columns={"name": "parameter"}), fit.model.noise
    assert noise is not None
    laws = {(state, name) for state, law in fit.model.motion.items() for name in flat_names(law)}
    table = table.loc[[tuple(row) in laws for row in table.to_numpy()[:, :2]], :"std_error"]
    states = np.concatenate([recording.state.ravel() for recording in tracks.recordings])
    rows = [int((states == tracks.states.index(state)).sum()) for state in table["state"]]
    return table.assign(
        rows=rows, misfit=np.sqrt(noise.tracking["x"] ** 2 + noise.lengthwise**2 / 2)
    )


def _with_neighbors_place(model: Model, claims: Claims) -> Model:
    """The rates are regressed once more: without the baseline, and with the neighbour's place.

    In the report's own model that place would share its effect with the variables that are tested.
    """
    fit, tracks = claims.fit, claims.as_fitted
    rates = {
        pair: sum(neighbors_place(), term) if "bearing" in {b.name for b in term.bases} else term
        for pair, term in terms_of(model).items()
    }
    with computing(), quietly():
        expected = Expected(sweep_over(model, tracks, fit.max_gap))
        cutting = THROUGH_LAWS.cutting([model], tracks, fit.max_gap)
        regression = regressed_rates(with_terms(model, rates), expected, cutting, Options(), None)
        return newton_step_of_rates(regression, None)[0]


def _of_swimmers(claims: Claims) -> _Simulator:
    """The simulated animals are tracked as badly as the real ones, and then decoded like them."""
    study, fit = claims.study, claims.fit
    _require_fish(study)
    swimmer, noise = study.swimmer, fit.model.noise
    assert swimmer is not None and noise is not None
    model = _for_any_animal(fit.model, claims)
    _require_no_columns(claims, model)
    real = _excerpt(study.tracks, _CELLS_OF_SWIMMERS)

    def observed(simulated: Tracks, key: KeyLike) -> Tracks:
        tracked = unlabeled(noise.added_to(simulated, key=key))
        with computing():
            return as_swimming(sweep_over(swimmer, tracked, None), tracked)[0]

    return _Simulator(
        _with_neighbors_place(model, claims),
        swimmer,
        real,
        real,
        *_by_frames(real),
        observed=observed,
        noise=noise,
        laws=_laws_table(fit, study.tracks),
        runs=(_RUNS_OF_SWIMMERS, 1),
    )


def _by_step(tracks: Tracks, interval: float) -> Tracks:
    """Only the rows at which steps begin, with the speed of each, so that both sides are alike."""

    def thinned(recording: Recording) -> Recording:
        stepped = recording.take(
            np.flatnonzero(np.isfinite(recording.variables["step"]).any(axis=1))
        )
        kept = {name: stepped.variables[name] for name in "xy"}
        return stepped.replace(variables=kept | {"speed": stepped.variables["step"] / interval})

    recordings = [r for r in map(thinned, tracks.recordings) if len(r.time) > 1]
    return tracks.replace(recordings=tuple(recordings), variables=("x", "y", "speed"), levels={})


def _of_walkers(claims: Claims) -> _Simulator:
    """The simulated states are decoded as the real ones were, so that the bouts compare."""
    study, fit = claims.study, claims.fit
    assert study.step_states is not None
    if "z" in study.tracks.variables:
        raise InputError("Steps and turns make paths in a plane, and these tracks have z.")
    _require_few_animals(study)
    if study.arena is None and any(len(r.animals) > 1 for r in study.tracks.recordings):
        raise InputError("Simulated animals need walls to stay together. Give arena=.")
    _require_no_columns(claims, fit.model)
    constant, interval = study.step_states.model, study.step_states.interval
    fitted = unflattened(_for_any_animal(flattened(fit.model), claims), fit.model, numbers=False)
    start = _first_recordings(study.tracks)

    def observed(simulated: Tracks, key: KeyLike) -> Tracks:
        with quietly():
            return _by_step(decode(constant, unlabeled(simulated)), interval)

    return _Simulator(
        evolve(fitted, arena=study.arena),
        evolve(constant, arena=study.arena),
        start,
        _by_step(start, interval),
        min(max(_durations(start)), _MOST_STEPS * interval),
        {"dt": interval},
        observed=observed,
    )


def _durations(tracks: Tracks) -> list[float]:
    return [recording.time[-1] - recording.time[0] for recording in tracks.recordings]


def _require_all_fitted(study: Study) -> None:
    if study.has_focal_animals:
        raise InputError("Only the focal animals were fitted, so the others cannot be simulated.")


def _simulator_of(claims: Claims) -> _Simulator:
    _require_all_fitted(claims.study)
    if claims.study.swimmer:
        return _of_swimmers(claims)
    if claims.study.step_states:
        return _of_walkers(claims)
    return _of_labeled_fish(claims)


def predictive_check(claims: Claims, key: KeyLike) -> PredictiveCheck:
    """Set a few runs of the fit, and of constant rates, against the first part of the data."""
    simulator = _simulator_of(claims)

    def run(model: Model, runs: int) -> Tracks:
        options = simulator.options | {"duration": simulator.duration, "runs": runs, "key": key}
        return simulator.observed(simulate(model, simulator.start, **options), key)

    simulated = run(simulator.fitted, simulator.runs[0])
    # Its warnings would be of terms that are zero, and would read as if they were the fit's.
    with quietly():
        constant = run(simulator.constant, simulator.runs[1])
    real, arena = simulator.real, claims.study.arena
    scores = (resemblance(real, tracks, arena=arena) for tracks in (simulated, constant))
    return PredictiveCheck(real, simulator.laws, simulated, *scores)


def simulated_like_the_data(claims: Claims, runs: int, key: KeyLike) -> Tracks:
    """The runs take turns at the recordings. Each starts as its recording does, and is as long."""
    tracks, durations = claims.study.tracks, _durations(claims.study.tracks)
    if claims.study.planar:
        simulator = _simulator_of(claims)
        model, options, noise = simulator.fitted, simulator.options, simulator.noise
    else:
        _require_all_fitted(claims.study)
        model, noise = _for_any_animal(claims.fit.model, claims), None
        dt = max(durations) if tracks.exact_times else usual_step(tracks.recordings[0])
        options = {"dt": dt, "exact_times": tracks.exact_times}
    simulated = simulate(model, tracks, duration=max(durations), runs=runs, key=key, **options)
    if noise is not None:
        simulated = noise.added_to(simulated, key=key)
    ends = itertools.cycle(durations)
    return simulated._map(lambda run: _until(run, next(ends)), y_up=tracks.y_up)


def _until(run: Recording, end: float) -> Recording:
    """With exact times the next row may come much later, so it is brought back to the end."""
    last = min(np.searchsorted(run.time, end * (1 - 1e-12)), len(run.time) - 1)
    run = run.take(slice(last + 1))
    if run.time[-1] <= end * (1 + 1e-9):
        return run
    run = run.take(np.r_[:last, last - 1])
    return run.replace(time=np.r_[run.time[:-1], end])
