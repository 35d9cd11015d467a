"""The closed loop for swimmers whose laws were fitted along with their rates."""

import numpy as np
import pandas as pd

from .._data.recording import TIME_OF_DAY, usual_step
from .._data.tracks import Tracks
from .._errors import InputError, quietly
from .._evaluation.resemblance import resemblance
from .._inference.kalman.e_step import Expected
from .._inference.kalman.likelihood import THROUGH_LAWS
from .._inference.kalman.m_step import hastened, regressed_of_terms
from .._inference.kalman.method import sweep_over
from .._inference.options import Options
from .._inference.result import Fit
from .._machine import computing
from .._model.model import Model, bases_of, terms_of, with_terms
from .._model.trainable import flat_names
from .._simulation.simulate import simulate
from .closed_loop import STEPS_A_FRAME, ClosedLoop, excerpt, for_any_animal, require_fish
from .hidden_model import unlabeled
from .inquiry import Inquiry
from .swimming import as_swimming, neighbors_place

_MOST_CELLS = 24_000
# A pair that loses each other stays apart for long, so few runs give a noisy distance.
_RUNS = 12


def laws_table(fit: Fit, tracks: Tracks) -> pd.DataFrame:
    """As `MotionFit.table`. The misfit is the tracker's noise, as the filter leaves no other."""
    table, noise = fit.parameters().rename(columns={"name": "parameter"}), fit.model.noise
    assert noise is not None
    laws = {(state, name) for state, law in fit.model.motion.items() for name in flat_names(law)}
    table = table.loc[[tuple(own) in laws for own in table.to_numpy()[:, :2]], :"std_error"]
    states = np.concatenate([recording.state.ravel() for recording in tracks.recordings])
    rows = [int((states == tracks.states.index(state)).sum()) for state in table["state"]]
    return table.assign(
        rows=rows, misfit=np.sqrt(noise.tracking["x"] ** 2 + noise.lengthwise**2 / 2)
    )


def _for_simulation(model: Model, inquiry: Inquiry) -> Model:
    """The rates are regressed once more: without the baseline, and with the neighbour's place.

    In the report's own model that place would share its effect with the variables that are tested.
    """
    fit, tracks = inquiry.fit, inquiry.as_fitted
    rates = {
        pair: sum(neighbors_place(), term) if "bearing" in {b.name for b in term.bases} else term
        for pair, term in terms_of(model).items()
    }
    with computing(), quietly():
        expected = Expected(sweep_over(model, tracks, fit.max_gap))
        cutting = THROUGH_LAWS.cutting([model], tracks, fit.max_gap)
        found = regressed_of_terms(with_terms(model, rates), expected, cutting, Options(), None)
        return hastened(found, None)[0]


def swum_loop(inquiry: Inquiry, seed: int) -> ClosedLoop:
    """The simulated animals are tracked as badly as the real ones, and then decoded like them."""
    study, fit = inquiry.study, inquiry.fit
    require_fish(study)
    swimmer, noise = study.swimmer, fit.model.noise
    assert swimmer is not None and noise is not None
    general = for_any_animal(fit.model, fit)
    if cues := {basis.name for basis in bases_of(general)} & set(study.extra) - {TIME_OF_DAY}:
        raise InputError(f"The simulation cannot know {', '.join(sorted(cues))} along a new path.")
    real = excerpt(study.tracks, _MOST_CELLS)
    step = usual_step(real.recordings[0])
    duration = step * max(len(recording.time) for recording in real.recordings)

    def swum(model: Model, runs: int) -> Tracks:
        made = simulate(
            model,
            real,
            duration=duration,
            dt=step,
            exact_times=False,
            method="stepped",
            step=step / STEPS_A_FRAME,
            runs=runs,
            key=seed,
        )
        tracked = unlabeled(noise.added_to(made, key=seed))
        with computing():
            return as_swimming(sweep_over(swimmer, tracked, None), tracked)[0]

    simulated = swum(_for_simulation(general, inquiry), _RUNS)
    with quietly():
        constant = swum(swimmer, 1)
    scores = (resemblance(real, tracks, arena=study.arena) for tracks in (simulated, constant))
    return ClosedLoop(real, laws_table(fit, study.tracks), simulated, *scores)
