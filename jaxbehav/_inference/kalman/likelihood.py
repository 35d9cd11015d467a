"""The likelihood of the positions themselves, summed over the paths of the states."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from ..._data.recording import usual_step
from ..._data.tracks import Tracks
from ..._errors import InputError, listing, unknown
from ..._model.animal import Names, Reads
from ..._model.calls import defaults_of, entry_reads, motion_reads, rate_reads
from ..._model.entry_terms import draws_of, require_entry_values, with_all_terms
from ..._model.kernels import is_traced
from ..._model.memory import numbered
from ..._model.model import Model
from ..._model.term import evolve
from ..._model.trainable import with_float_laws
from ..._processes import ALONE, Processes
from ..._rows.chunks import Filled
from ..._rows.plan import names_for, plan_cutting
from ..._rows.rows import Cutting, Tagger
from ..._rows.totals import Totals
from ..hmm.row_probabilities import shares_of
from ..likelihood import TrackLikelihood
from . import sweeps
from .filter import Belief
from .series import FrameSeries, layout_of
from .state_space import MOTION, Dynamics, space_of, values_of
from .sweeps import Course, SweepStart, as_kernels_need, followed

_ROWS_IN_A_CHUNK = 1024


@dataclasses.dataclass
class _Settled(Cutting):
    """A cutting with its rows, and with what the model makes of the neighbours."""

    course: Course | None = None
    start: SweepStart = dataclasses.field(default_factory=SweepStart)


def with_states(model: Model, tracks: Tracks) -> Model:
    """One term is for every transition between the states of the laws and of the labels."""
    if not isinstance(model.rates, Mapping):
        states = tuple(dict.fromkeys((*model.motion, *model.on_entry, *tracks.states)))
        rates = dict.fromkeys(itertools.permutations(states, 2), model.rates)
        model = evolve(model, rates=rates, transitions=tuple(rates), _named=states)
    for state in set(tracks.states) - set(model.states):
        raise InputError(
            f"The tracks have a label that the model lacks. {unknown('state', state, model.states)}"
            " Labels are taken as known, so rename it with tracks.label, or make it None."
        )
    return with_float_laws(evolve(model, _named=model.states))


def _require_moments(model: Model) -> None:
    for state, draws in draws_of(model).items():
        for variable, distribution in draws.distributions.items():
            if not hasattr(distribution, "_mean_and_variance"):
                raise InputError(
                    f"on_entry for {state!r} draws {variable!r} from "
                    f"{type(distribution).__name__}. {MOTION} sees only a draw's mean and "
                    "variance, and takes Normal, Gamma, LogNormal or VonMises."
                )


def course_of(model: Model, cutting: Cutting, parts: int | None = None) -> Course:
    """Each frame is followed in `parts` steps, by default as long as those of the fit."""
    space = space_of(model, cutting.tracks).with_memories(cutting.plan.reads)
    if parts is None and model._interval:
        usual = np.nanmedian([usual_step(recording) for recording in cutting.tracks.recordings])
        parts = int(np.ceil(np.nan_to_num(usual / model._interval) - 0.25))
    defaults = {
        name: 0.0 if isinstance(value, Tracer) else float(value)
        for name, value in defaults_of(*model.motion.values()).items()
    }
    reads = rate_reads(model, cutting.plan.names)
    layout = layout_of(cutting, space, defaults, max(parts or 1, 1))
    return Course(layout, space, cutting.plan, frozenset(reads.own))


class MotionLikelihood(TrackLikelihood[FrameSeries]):
    """A switching Kalman filter gives it. Each track's first measurement is taken as given."""

    def following(self, model: Model, rows: FrameSeries, carried: Any) -> tuple[Array, Belief]:
        """Filter one row after another, which is exact but for what the neighbours did."""
        dynamics, values = (
            Dynamics(model, rows.space, rows.scene.names),
            values_of(model, rows.space, jnp),
        )
        shares = jnp.maximum(jnp.stack(shares_of(model)), 1e-6)
        start = self.first_carried(rows) if carried is None else carried
        end, filtered = sweeps.forward(
            as_kernels_need(model), dynamics, values, shares, start, rows
        )
        return filtered.log_density, end

    def first_carried(self, rows: FrameSeries) -> Any:
        return sweeps.blank(rows.space, len(rows.scene.names.states))

    def is_scored(self, model: Model, rows: FrameSeries, used: Array | int) -> Array:
        return jnp.arange(len(rows.exposure)) < used

    def add_reads(self, model: Model, names: Names, reads: Reads) -> None:
        rate_reads(with_all_terms(model), names, reads)
        motion_reads(model, names, reads)
        entry_reads(model, names, reads)

    def cutting(
        self,
        models: Sequence[Model],
        tracks: Tracks,
        max_gap: float | None,
        tagger: Tagger | None = None,
        processes: Processes = ALONE,
    ) -> Cutting:
        """The variables are those of the first model. Each must have its `with_states`."""
        for model in models:
            _require_moments(model)
        hidden, states = space_of(models[0], tracks).hidden, models[0].states
        labeled = tracks.replace(states=states)
        names = dataclasses.replace(
            names_for([with_all_terms(model) for model in models], labeled),
            states=states,
            variables=tuple(dict.fromkeys((*tracks.variables, *hidden))),
            hidden=True,
        )
        plan = plan_cutting(
            models, labeled.replace(exact_times=False), max_gap, self.add_reads, names
        )
        return Cutting(tracks, plan, tagger, processes)

    def completed(self, model: Model, tracks: Tracks) -> Model:
        model = with_states(model, tracks)
        require_entry_values(model)
        values_of(model, space_of(model, tracks), jnp)
        return numbered(model)

    def with_bouts(self, model: Model, cutting: Cutting) -> tuple[Cutting, None]:
        """The filter carries each memory along."""
        return cutting, None

    def completed_like(self, model: Model, prepared: Model) -> Model:
        if model.states != prepared.states:
            raise InputError(
                f"These tracks were prepared for the states {listing(prepared.states)}."
            )
        return numbered(with_float_laws(model))

    def terms_in(self, model: Model) -> Model:
        return with_all_terms(model)

    def bound(self, model: Model, cutting: Cutting) -> Model:
        raise InputError(
            f"With {MOTION}, a term needs its edges, range= or levels= before it can be scored. "
            "Fit the model, and take fit.model."
        )

    def settled(self, model: Model, cutting: Cutting) -> Cutting:
        course, start = course_of(model, cutting), SweepStart()
        if cutting.plan.reads.other - set(course.layout.given) or "heading" in course.read:
            if is_traced(model) or cutting.plan.reads.closes_over_tracer:
                raise InputError(
                    "Under jit or grad, reading a neighbour or the heading needs jb.prepare."
                )
            sweep = followed(course, model)
            course, start = sweep.course, sweep.following
        totals = Totals(dropped=course.layout.dropped)
        totals.exposure[0] = float(np.sum(course.layout.series.exposure))
        return _Settled(cutting.tracks, cutting.plan, totals=totals, course=course, start=start)

    def chunks(self, model: Model, cutting: Cutting) -> Iterator[Filled[FrameSeries]]:
        assert isinstance(cutting, _Settled) and cutting.course is not None
        count = len(cutting.course.layout)
        for first in range(0, count, _ROWS_IN_A_CHUNK):
            rows = np.arange(first, first + _ROWS_IN_A_CHUNK)
            series = cutting.course.series_at(np.where(rows < count, rows, 0), cutting.start.known)
            yield Filled(series, min(count - first, _ROWS_IN_A_CHUNK))

    def lost_exposure(self, model: Model, rows: FrameSeries, used: Array | int) -> Array:
        return jnp.zeros(())

    def needed_of(self, model: Model) -> Model:
        return evolve(model, time_unit=None)


THROUGH_LAWS = MotionLikelihood()
