"""`Method`: all that the verbs know of a way to infer, and the records that it gives them.

`method_for` chooses one from the models and the name in `likelihood=`. They are in `labeled/`,
`hmm/` and `kalman/`, and CONTRIBUTING.md shows how to add another.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._data.recording import FAILED_FIX, skipping_failed
from .._data.tracks import Tracks, without_failed_fixes
from .._errors import InputError, unknown
from .._model.distribution import Distribution
from .._model.model import Model, Transition, is_hidden, is_tracked, rates_alone
from .._model.term import Basis, CovariateSample
from .._notes import Kind, Note, of_kind, without_kind
from .._processes import ALONE, Processes
from .._regression.posterior import Posterior
from .._rows.dataset import Chunk, Dataset, Groups
from .._rows.rows import Cutting
from .likelihood import TrackLikelihood, import_package
from .options import Options
from .support import Feature, Support

_LEAST_GROUPS = 4
MOST_SPLITS_AT_ONCE = 256


@dataclasses.dataclass(frozen=True)
class Estimated:
    """What `Method.fit` gives. `result.fit_from` makes a `Fit` of it."""

    model: Model
    log_likelihood: float
    converged: bool
    # The uncertainty of the rates' coefficients, and the covariates' values behind each rate.
    posteriors: Sequence[Posterior]
    samples: Mapping[Transition, Mapping[str, CovariateSample]]
    # The notes are also given as warnings, and the remarks are not.
    notes: Sequence[str] = ()
    remarks: Sequence[str] = ()
    # Those of the tracks too, so that a state has the colour in a plot that it has there.
    states: tuple[str, ...] = ()
    # The share of the time that was dropped, by cause.
    dropped: Mapping[str, float] | None = None
    # The time in each state, and the switches of each transition.
    totals: Mapping[str | Transition, float] | None = None
    # The rows of `Fit.parameters`, and the degrees of freedom that the posteriors leave out.
    parameters: Sequence[tuple] = ()
    other_edf: float = 0.0
    # The terms of `on_entry`, as the transitions of a model of their own.
    draws: "Estimated | None" = None


class Holdout(NamedTuple):
    """How `compare` splits the data."""

    groups: Groups
    splits: int
    test_fraction: float
    random: np.random.Generator

    def drawn(self, cutting: Cutting) -> tuple[Bool[np.ndarray, "groups splits"], int, int]:
        """Which of this process's groups each split tests; and how many train and test in all."""
        by = self.groups.by
        ranks, count = self.groups.ranks(cutting.processes, by, cutting.tracks.same_animals)
        if count < _LEAST_GROUPS:
            what, remedy = f"{by}(s)", "Leave out by=, to hold out segments of time."
            if not isinstance(by, str):
                what, remedy = f"segment(s) of length {by:g}", "Choose a shorter segment=."
            raise InputError(
                f"The tracks hold only {count} {what}, and compare needs at least "
                f"{_LEAST_GROUPS}. {remedy}"
            )
        tested = int(np.clip(round(self.test_fraction * count), 1, count - 1))
        is_test = [self.random.permutation(count)[ranks] < tested for _ in range(self.splits)]
        return np.stack(is_test, axis=1), count - tested, tested


class HeldOut(NamedTuple):
    """What `Method.held_out` gives. The last row of the log-likelihoods is the reference's."""

    train: Float[np.ndarray, "models splits"]
    test: Float[np.ndarray, "models splits"]
    # How many groups each split trains on and tests on, and the switches in a group on average.
    trained: int
    tested: int
    switches: float
    notes: Sequence[str] = ()
    # The reference in words, if the usual ones will not do.
    reference: str | None = None
    # With hidden states: model, state, share and bout.
    states: pd.DataFrame | None = None


class Along(NamedTuple):
    """The covariates that `check` tests along: those of the model, and further ones."""

    in_model: list[Basis]
    further: list[Basis]


class Trials(NamedTuple):
    """What was expected and seen of one transition, at its rows in order of animal and time."""

    pair: Transition
    rows: Chunk
    observed: np.ndarray
    expected: np.ndarray
    posterior: Posterior
    # The derivative of `expected` by the posterior's columns.
    jacobian: sparse.csr_array | np.ndarray
    # What a typical animal would expect, if the fit has random effects.
    typical: np.ndarray | None = None


class View(NamedTuple):
    """Rows, their trials, and the covariates to test along. None is rescaled time."""

    data: Dataset
    trials: list[Trials]
    bases: list[Basis | None]


class SwitchResiduals(NamedTuple):
    """The residuals of a model of switches.

    The first view is for the model's covariates. Each further covariate has a view to itself, so
    that its missing values cost the others no rows.
    """

    views: list[View]
    # Whether the coefficients were fitted to these very switches, and by a Poisson regression.
    in_sample: bool
    is_poisson: bool
    remarks: Sequence[str] = ()


class PseudoResiduals(NamedTuple):
    """The residuals of a model of measurements. They are standard normal if it is right."""

    by_variable: dict[str, Float[np.ndarray, " n"]]
    # Each row's recording, time and animal, and a number that only the rows of its track share.
    places: pd.DataFrame
    track: Int[np.ndarray, " n"]
    # The covariates that could be read, with their values at the row before.
    covariates: list[tuple[Basis, Float[np.ndarray, " n"]]]
    notes: Sequence[str] = ()
    remarks: Sequence[str] = ()


class Mixture(NamedTuple):
    """One variable where it was measured, with each state's distribution and probability there."""

    variable: str
    values: Float[np.ndarray, " n"]
    distributions: dict[str, Distribution]
    probabilities: Float[np.ndarray, "states n"]


class Method(abc.ABC):
    """A way to infer. A subclass in this package is found by its `name`."""

    # What users give as `likelihood=`.
    name: str
    supports: Support
    # What `prepare` and `log_likelihood` scan.
    track_likelihood: TrackLikelihood
    # Whether that is exactly the Poisson regression of `_regression/poisson` on the usual rows.
    is_plain_regression: bool = False

    @classmethod
    def offered(cls) -> dict[str, "Method"]:
        """The methods that this class and its subclasses offer, by name."""
        methods: dict[str, Method] = {cls.name: cls()} if "name" in vars(cls) else {}
        for child in cls.__subclasses__():
            methods |= child.offered()
        return methods

    @property
    def needs_labels(self) -> bool:
        return Feature.DECODE not in self.supports

    def as_read(self, tracks: Tracks, processes: Processes = ALONE) -> Tracks:
        """The tracks with the rows that this method fits."""
        return without_failed_fixes(tracks) if isinstance(tracks, Tracks) else tracks

    @abc.abstractmethod
    def fit(self, model: Model, tracks: Tracks, options: Options) -> Estimated:
        """Estimate all that the model leaves free."""

    @abc.abstractmethod
    def reference(self, models: Mapping[str, Model]) -> Model:
        """The model with constant rates, over which `compare` measures the gains of these."""

    @abc.abstractmethod
    def held_out(
        self,
        models: Mapping[str, Model],
        reference: Model,
        tracks: Tracks,
        holdout: Holdout,
        options: Options,
    ) -> HeldOut:
        """Fit each model to the training groups of each split, and score it on the others."""

    @abc.abstractmethod
    def residuals(
        self,
        model: Model,
        posteriors: Sequence[Posterior],
        tracks: Tracks,
        max_gap: float | None,
        along: Along,
    ) -> SwitchResiduals | PseudoResiduals:
        """What `check` tests of a fitted model."""

    def states(
        self, model: Model, tracks: Tracks, max_gap: float | None, key: PRNGKeyArray | None
    ) -> Tracks:
        """The tracks with the best path of the states, or a drawn one, and each p_STATE.

        It is needed for `Feature.DECODE`.
        """
        raise NotImplementedError

    def mixtures(self, model: Model, tracks: Tracks, max_gap: float | None) -> list[Mixture]:
        """One for each variable of `emissions`. It is needed for `Feature.PLOT_EMISSIONS`."""
        raise NotImplementedError

    def labeled(self, model: Model, tracks: Tracks, max_gap: float | None) -> tuple[Model, Tracks]:
        """The model and the tracks for work that needs a state at each row."""
        return rates_alone(model), self.decoded(model, tracks, max_gap, None)

    def decoded(
        self, model: Model, tracks: Tracks, max_gap: float | None, key: PRNGKeyArray | None
    ) -> Tracks:
        """`states`, with a note that says where they came from. A subclass leaves this alone."""
        # The fit passed over the failed fixes, so they get no state, though their rows stay.
        fixes = tracks._map(skipping_failed) if FAILED_FIX in tracks.variables else tracks
        decoded = self.states(model, fixes, max_gap, key)
        if fixes is not tracks:
            presence = (recording.present for recording in tracks.recordings)
            decoded = decoded._map(lambda recording: recording.replace(present=next(presence)))
        how = "the most probable path" if key is None else "a path drawn at random"
        note = Note(
            f"The states were decoded by a model: {how}. A fit to them as labels would be too "
            "sure.",
            Kind.DECODED,
        )
        return decoded.replace(notes=(*without_kind(tracks.notes, Kind.DECODED), note))


def require_rates(model: Model) -> None:
    if not model.transitions:
        raise InputError("This model has one state, and so no rates. See fit.parameters().")


def decoded_note(tracks: Tracks) -> list[str]:
    """A warning, if the labels are still those of `decode`."""
    probabilities = {f"p_{state}" for state in tracks.states}
    has_probabilities = probabilities and probabilities <= set(tracks.variables)
    if not (has_probabilities and of_kind(tracks.notes, Kind.DECODED)):
        return []
    return [
        "The states of these tracks were decoded by a model, and are now taken as known, so the "
        "result is too sure. Give the tracks as they were before jb.decode."
    ]


def method_named(name: str) -> Method:
    import_package()
    methods = Method.offered()
    if not isinstance(name, str) or name not in methods:
        raise InputError(unknown("likelihood", name, sorted(methods)))
    return methods[name]


def method_for(models: Sequence[object], name: str) -> Method:
    """The method of this name, or "hidden" if the models have emissions and it takes none.

    A method that infers the states in another way refuses such a model.
    """
    named = method_named(name)
    if not any(map(is_hidden, models)):
        named.supports.require(Feature.NO_EMISSIONS)
    elif Feature.EMISSIONS not in named.supports:
        if not named.needs_labels:
            named.supports.require(Feature.EMISSIONS)
        return method_named("hidden")
    return named


def decoder_for(model: object, name: str) -> Method:
    """A model that knows the tracker's noise can see its states, however it was fitted."""
    method = method_for([model], name)
    return method_named("motion") if method.needs_labels and is_tracked(model) else method
