"""`Likelihood`: all that the verbs know of one. CONTRIBUTING.md shows how to add another."""

import abc
import functools
import importlib
import pkgutil
import sys
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.tracks import Tracks
from .._errors import InputError, unknown
from .._model.animal import Names, Reads
from .._model.calls import rate_reads
from .._model.memory import Bouts
from .._model.model import Model, Transition, is_hidden, terms_of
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

Cut = TypeVar("Cut", bound=AbstractRows)


class Likelihood(eqx.Module, Generic[Cut]):
    """A subclass needs a `name` and `log_likelihood`. It gets `Rows`, unless it has a `cut`."""

    # What users give as `likelihood=`.
    name: ClassVar[str]
    # Whether a change of state between two rows is one switch, and no change is none.
    sees_every_switch: ClassVar[bool] = True
    # Whether it is the likelihood of a Poisson regression on the rows.
    is_poisson: ClassVar[bool] = False
    follows_motion: ClassVar[bool] = False
    needs_labels: ClassVar[bool] = True

    @abc.abstractmethod
    def log_likelihood(self, model: Model, rows: Cut) -> Float[Array, " n"]:
        """Of each row that `cut` gave. It is traced, and works in the dtype of `rows.exposure`.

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
        """The fields that an interval must have."""
        rate_reads(model, names, reads)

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
        for model in models:
            self.require_suitable(model, tracks)
        return Cutting(tracks, plan, tagger, processes)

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
        """By automatic differentiation of `log_likelihood`. Override it only for speed."""
        return RowObjective(self, columns, data)

    # Where a row depends on those before it, as with hidden states, a subclass has these too.

    def following(self, model: Model, rows: Cut, carried: Array | None) -> tuple[Array, Any]:
        """`log_likelihood` given what the chunk before `carried` over, and what this one does."""
        return self.log_likelihood(model, rows), None

    def first_carried(self, rows: Cut) -> Array | None:
        return None

    def chunks(self, model: Model, cutting: Cutting) -> Iterator[Filled[Cut]]:
        return in_chunks(self.cut(model, cutting), self.chunk_length)

    def counts(self, model: Model, rows: Cut, used: Array | int) -> Bool[Array, " n"]:
        """The rows of a chunk whose log-likelihood is added."""
        return (jnp.arange(len(rows.exposure)) < used) & has_covariates(model, rows.scene)

    def lost(self, model: Model, rows: Cut, used: Array | int) -> Float[Array, ""]:
        """The exposure of the rows that lack a covariate."""
        is_used = jnp.arange(len(rows.exposure)) < used
        return jnp.where(is_used & ~has_covariates(model, rows.scene), rows.exposure, 0).sum()

    def terms_in(self, model: Model) -> Model:
        """A model whose rates are all the terms that this one has."""
        return model

    def completed(self, model: Model, tracks: Tracks) -> Model:
        """With what it takes from the tracks before they are cut, to be used as it stands."""
        return model

    def bound(self, model: Model, cutting: Cutting) -> Model:
        return bind(model, self.dataset([model], cutting)).model

    def settled(self, model: Model, cutting: Cutting) -> Cutting:
        """With whatever in the tracks depends on the model's values."""
        return cutting

    def with_bouts(self, model: Model, cutting: Cutting) -> tuple[Cutting, Bouts | None]:
        """What it takes to vary the timescale of a memory."""
        return with_bouts(model, cutting, self.add_reads)

    def like(self, model: Model, prepared: Model) -> Model:
        """`completed`, from a model that was."""
        return model

    def explain_impossible(self, model: Model, cutting: Cutting) -> None:
        """The log-likelihood was not finite. Raise an error that names the row, if there is one."""

    def needed_of(self, model: Model) -> Model:
        """Without the parts that it ignores, so that those compile nothing anew."""
        motion = model.motion if self.follows_motion else {}
        return evolve(model, motion=motion, on_entry={}, arena=None, time_unit=None, noise=None)

    # The verbs call what follows. A subclass leaves it alone.

    def dataset(
        self, models: Sequence[Model], cutting: Cutting, dtype: type = np.float64
    ) -> Dataset:
        return Dataset(models, cutting, self.counted(cutting), dtype)


def _subclasses(parent: type[Likelihood]) -> Iterator[type[Likelihood]]:
    for child in parent.__subclasses__():
        yield from (child, *_subclasses(child))


@functools.cache
def _import_all() -> None:
    package = sys.modules[__name__.rpartition(".")[0]]
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)


def likelihood_named(name: str) -> Likelihood:
    _import_all()
    known = {kind.name: kind for kind in _subclasses(Likelihood) if "name" in vars(kind)}
    if not isinstance(name, str) or name not in known:
        raise InputError(unknown("likelihood", name, sorted(known)))
    return known[name]()


def likelihood_for(model: object, name: str) -> Likelihood:
    """Hidden states have one of their own, which allows for any number of switches between rows."""
    named = likelihood_named(name)
    return likelihood_named("hidden") if is_hidden(model) else named
