"""The two kinds of likelihood that a method of inference can build on.

A `Likelihood` scores each row of labelled tracks by itself. It is the small plug that
CONTRIBUTING.md shows, and `labeled/method.py` makes a whole method of it. A `TrackLikelihood`
scores chunks of rows in order, and carries a belief from each to the next. It is what `prepare` and
`log_likelihood` scan.
"""

import abc
import functools
import importlib
import pkgutil
import sys
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Generic, NoReturn, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.tracks import Tracks
from .._errors import InputError
from .._model.animal import Names, Reads
from .._model.calls import rate_reads
from .._model.memory import BoutHistory
from .._model.model import Model, Transition, terms_of
from .._model.term import evolve
from .._processes import ALONE, Processes
from .._regression.autodiff import RowObjective, has_covariates, rates_of
from .._regression.columns import Columns
from .._regression.objective import Objective
from .._rows.binding import bind
from .._rows.chunks import Filled, chunk_length, in_chunks
from .._rows.dataset import Dataset
from .._rows.memory_bouts import with_bouts
from .._rows.plan import plan_cutting
from .._rows.rows import AbstractRows, Cutting, Rows, Tagger, rows_of
from .._rows.totals import Totals, with_common_names
from .support import FRAMES, Feature, Support

Cut = TypeVar("Cut", bound=AbstractRows)


def _rates_and_emissions(model: Model) -> Model:
    return evolve(model, motion={}, on_entry={}, arena=None, time_unit=None, noise=None)


class Likelihood(eqx.Module, Generic[Cut]):
    """A subclass needs a `name` and `log_likelihood`. It gets `Rows`, unless it has a `cut`."""

    # What users give as `likelihood=`.
    name: ClassVar[str]
    supports: ClassVar[Support] = FRAMES
    # Whether a change of state between two rows is one switch, and no change is none.
    sees_every_switch: ClassVar[bool] = True
    # Whether it is the likelihood of a Poisson regression on the rows.
    is_poisson: ClassVar[bool] = False
    follows_motion: ClassVar[bool] = False
    # Whether it takes bouts whose times lie on a grid for the scans that they were.
    reads_scans: ClassVar[bool] = False

    @abc.abstractmethod
    def log_likelihood(self, model: Model, rows: Cut) -> Float[Array, " n"]:
        """Score each row that `cut` gave. This is traced, and works in the dtype of `exposure`.

        The engine leaves out padding, and the rows that lack a covariate.
        """

    def expected_switches(self, model: Model, rows: Rows, target: str) -> Float[Array, " n"]:
        """How many switches to this state each row should show, for `check`."""
        return rows.exposure * rates_of(model, rows)[rows.scene.names.states.index(target)]

    def require_suitable(self, model: Model, tracks: Tracks) -> None:
        """Refuse a model or tracks for which this likelihood has no meaning."""

    def require_possible(self, model: Model, tracks: Tracks, names: Names, totals: Totals) -> None:
        """Refuse tracks that show what the model forbids."""
        totals.require_allowed(model, tracks, names)

    def longest_step(self, max_gap: float | None) -> float | None:
        """Any longer step between rows is a hole. None leaves it to the tracks."""
        return max_gap

    def add_reads(self, model: Model, names: Names, reads: Reads) -> None:
        """Add the fields that an interval must have."""
        rate_reads(model, names, reads)

    def counted(self, cutting: Cutting) -> Iterator[Rows]:
        """The switches and exposures, which may be fractional. They give knots and a start."""
        return rows_of(cutting)

    def cut(self, model: Model, cutting: Cutting) -> Iterator[Cut]:
        """What `log_likelihood` works on, on the host and in blocks of any length."""
        sources = {source for source, _ in model.transitions}
        return (rows for rows in self.counted(cutting) if rows.source in sources)  # pyright: ignore

    def chunk_length(self, rows: AbstractRows) -> int:
        return chunk_length(len(rows.scene.present))

    def independent_parts(self, model: Model) -> list[tuple[Transition, ...]]:
        """The sets of transitions whose coefficients can be estimated without the others'."""
        return [tuple(terms_of(model))]

    def objective(self, columns: Columns, data: Dataset, is_penalized: bool) -> Objective:
        """By default, `log_likelihood` is differentiated. Override this only for speed."""
        return RowObjective(self, columns, data)

    # The engine calls what follows. A subclass leaves it alone.

    def needed_of(self, model: Model) -> Model:
        """The model without the parts that are ignored, so that those compile nothing anew."""
        motion = model.motion if self.follows_motion else {}
        return evolve(_rates_and_emissions(model), motion=motion)

    def cutting(
        self,
        models: Sequence[Model],
        tracks: Tracks,
        max_gap: float | None,
        tagger: Tagger | None = None,
        processes: Processes = ALONE,
    ) -> Cutting:
        """Plan how to cut these tracks, and check the models. All will see the same intervals."""
        tracks = with_common_names(tracks, processes)
        plan = plan_cutting(models, tracks, self.longest_step(max_gap), self.add_reads)
        if tracks.exact_times:
            self.supports.require(Feature.EXACT_TIMES)
        for model in models:
            self.require_suitable(model, tracks)
        return Cutting(tracks, plan, tagger, processes)

    def dataset(
        self, models: Sequence[Model], cutting: Cutting, dtype: type = np.float64
    ) -> Dataset:
        return Dataset(models, cutting, self.counted(cutting), dtype)


class TrackLikelihood(eqx.Module, Generic[Cut]):
    """The methods stand in the order in which `prepare` calls them."""

    def completed(self, model: Model, tracks: Tracks) -> Model:
        """The model with what it takes from the tracks before they are cut, such as its states."""
        return model

    def terms_in(self, model: Model) -> Model:
        """A model whose rates are all the terms that this one has."""
        return model

    def longest_step(self, max_gap: float | None) -> float | None:
        """Any longer step between rows is a hole. None leaves it to the tracks."""
        return max_gap

    @abc.abstractmethod
    def add_reads(self, model: Model, names: Names, reads: Reads) -> None:
        """Add the fields that a row must have."""

    @abc.abstractmethod
    def cutting(
        self,
        models: Sequence[Model],
        tracks: Tracks,
        max_gap: float | None,
        tagger: Tagger | None = None,
        processes: Processes = ALONE,
    ) -> Cutting:
        """Plan how to cut these tracks, and check the models. All will see the same rows."""

    @abc.abstractmethod
    def bound(self, model: Model, cutting: Cutting) -> Model:
        """The model with the edges, knots and levels that it left open."""

    def settled(self, model: Model, cutting: Cutting) -> Cutting:
        """The cutting with whatever in the tracks depends on the model's values."""
        return cutting

    def with_bouts(self, model: Model, cutting: Cutting) -> tuple[Cutting, BoutHistory | None]:
        """What it takes to vary the timescale of a memory."""
        return with_bouts(model, cutting, self.add_reads)

    @abc.abstractmethod
    def chunks(self, model: Model, cutting: Cutting) -> Iterator[Filled[Cut]]:
        """The rows on the host, in the order in which they are scored."""

    def require_possible(self, model: Model, tracks: Tracks, names: Names, totals: Totals) -> None:
        """Refuse tracks that show what the model forbids, if their totals can tell."""

    def completed_like(self, model: Model, prepared: Model) -> Model:
        """As `completed`, but from a model that was, in place of the tracks."""
        return model

    def needed_of(self, model: Model) -> Model:
        """The model without the parts that are ignored, so that those compile nothing anew."""
        return _rates_and_emissions(model)

    def first_carried(self, rows: Cut) -> Any:
        """The belief before the first chunk. None says that the rows are independent."""
        return None

    @abc.abstractmethod
    def following(self, model: Model, rows: Cut, carried: Any) -> tuple[Float[Array, " n"], Any]:
        """Each row's log-likelihood given those before it, and the belief after the last."""

    @abc.abstractmethod
    def is_scored(self, model: Model, rows: Cut, used: Array | int) -> Bool[Array, " n"]:
        """Which rows add their log-likelihood, if the chunk has `used` rows and then padding."""

    def lost_exposure(self, model: Model, rows: Cut, used: Array | int) -> Float[Array, ""]:
        """The exposure of the rows that lack a covariate."""
        is_used = jnp.arange(len(rows.exposure)) < used
        return jnp.where(is_used & ~has_covariates(model, rows.scene), rows.exposure, 0).sum()

    def explain_impossible(self, model: Model, cutting: Cutting) -> None:
        """The log-likelihood was not finite. Raise an error that names the row, if there is one."""


class IndependentRows(TrackLikelihood[AbstractRows]):
    """The sum of a `Likelihood` over its rows."""

    by_row: Likelihood

    def longest_step(self, max_gap: float | None) -> float | None:
        return self.by_row.longest_step(max_gap)

    def add_reads(self, model: Model, names: Names, reads: Reads) -> None:
        self.by_row.add_reads(model, names, reads)

    def cutting(self, *arguments: Any, **options: Any) -> Cutting:
        return self.by_row.cutting(*arguments, **options)

    def bound(self, model: Model, cutting: Cutting) -> Model:
        return bind(model, self.by_row.dataset([model], cutting)).model

    def chunks(self, model: Model, cutting: Cutting) -> Iterator[Filled]:
        return in_chunks(self.by_row.cut(model, cutting), self.by_row.chunk_length)

    def require_possible(self, model: Model, tracks: Tracks, names: Names, totals: Totals) -> None:
        self.by_row.require_possible(model, tracks, names, totals)

    def needed_of(self, model: Model) -> Model:
        return self.by_row.needed_of(model)

    def following(self, model: Model, rows: AbstractRows, carried: None) -> tuple[Array, None]:
        return self.by_row.log_likelihood(model, rows), None

    def is_scored(self, model: Model, rows: AbstractRows, used: Array | int) -> Array:
        return (jnp.arange(len(rows.exposure)) < used) & has_covariates(model, rows.scene)


def refuse_other_model(problem: str) -> NoReturn:
    raise InputError(
        f"These tracks were prepared for another model: this one {problem}. Start from "
        "prepared.model, or call jb.prepare with this one."
    )


@functools.cache
def import_package() -> None:
    """Import all of `_inference`, so that a new likelihood or method needs no listing."""
    package = sys.modules[__name__.rpartition(".")[0]]
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)


def named_likelihoods(parent: type = Likelihood) -> dict[str, Likelihood]:
    """One of each subclass that sets a `name`."""
    named = {}
    for child in parent.__subclasses__():
        if "name" in vars(child):
            named[child.name] = child()
        named |= named_likelihoods(child)
    return named
