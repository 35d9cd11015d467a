"""A model bound to its variables: what both simulation methods evaluate.

Every field is an array of animals × runs. Runs come last so that the CPU vectorises over them.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key, PRNGKeyArray, PyTree

from .._data.recording import TIME_OF_DAY
from .._errors import InputError
from .._model import design
from .._model.animal import Animal, Names, Reads, Scene, other_animals
from .._model.calls import changes, entries_of, entry_reads, motion_reads, outcome_reads, rate_reads
from .._model.interpreters import guarded
from .._model.model import Entry, Model, Transition, noisy_variables, owner_of
from .._model.term import Basis, Term

Fields = dict[str, Float[Array, "animals runs"]]
# For each transition, the value of each of its bases. It is None if it was not asked for.
Covariates = list[list[Float[Array, "animals k runs"] | None]]
Predictors = dict[Transition, Float[Array, "animals runs"]]
# These have an entry for each slot of `System.exits`.
Rates = list[Float[Array, "animals runs"]]
Chosen = list[Bool[Array, "animals runs"]]

_Result = TypeVar("_Result")
CHANGED_BY_WALLS = ("x", "y", "heading", "vx", "vy")


class Neighbors(NamedTuple):
    animal: Int[Array, "animals k runs"]
    present: Bool[Array, "animals k runs"]


class Use(NamedTuple):
    """A basis in a rate out of `source`. `reader` is the first basis with the same covariate."""

    basis: Basis
    reader: Basis
    sign: float
    source: int


def _reads_alike(a: Basis, b: Basis) -> bool:
    ours, theirs = (
        jax.tree.flatten((x.covariate, x.key, getattr(x, "levels", None))) for x in (a, b)
    )
    pairs = zip(ours[0], theirs[0], strict=False)
    return ours[1] == theirs[1] and all(x is y if eqx.is_array(x) else x == y for x, y in pairs)


def _outline(leaf: PyTree) -> object:
    if eqx.is_array(leaf):
        return leaf.shape
    return leaf if isinstance(leaf, float) else id(leaf)


def by_kind(fn: Callable[..., Array], arguments: list[tuple]) -> list[tuple[list[int], Array]]:
    """`fn` vmapped over the items of each structure, with their positions.

    Transitions often differ only in their arrays, and then compile as one.
    """
    kinds = collections.defaultdict(list)
    for index, item in enumerate(arguments):
        leaves, structure = jax.tree.flatten(item)
        kinds[structure, tuple(map(_outline, leaves))].append(index)

    def stack(*leaves: PyTree) -> PyTree:
        return jnp.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return [
        (indices, eqx.filter_vmap(fn)(*jax.tree.map(stack, *(arguments[i] for i in indices))))
        for indices in kinds.values()
    ]


class System(eqx.Module):
    """A model, with the variables that its laws move, its entries set and its functions read."""

    model: Model
    # Whatever else looks at the animals, such as the outcome of `expectation`.
    watcher: PyTree
    names: Names = eqx.field(static=True)
    moved: tuple[str, ...] = eqx.field(static=True)
    entered: tuple[str, ...] = eqx.field(static=True)
    read: tuple[str, ...] = eqx.field(static=True)
    read_of_others: tuple[str, ...] = eqx.field(static=True)
    reach: float = eqx.field(static=True)
    steady_motion: bool = eqx.field(static=True)
    closes_over_tracer: bool = eqx.field(static=True)

    def __init__(self, model: Model, names: Names, watcher: Callable | None = None) -> None:
        reads = Reads()
        self.model, self.watcher, self.names = model, watcher, names
        for name in set(noisy_variables(model.noise)) - set(names.variables):
            raise InputError(f"The model has noise in {name!r}, which needs a value at the start.")
        self.moved = tuple(
            sorted({*motion_reads(model, names, reads), *noisy_variables(model.noise)})
        )
        self.steady_motion = _is_steady(model, names, self.moved, reads)
        self.entered = entry_reads(model, names, reads)
        rate_reads(model, names, reads)
        if watcher is not None:
            outcome_reads(watcher, names, reads)
        self.read, self.read_of_others = tuple(sorted(reads.all)), tuple(sorted(reads.other))
        self.reach, self.closes_over_tracer = reads.reach, reads.closes_over_tracer

    @property
    def written(self) -> tuple[str, ...]:
        """The variables that can change."""
        by_walls = CHANGED_BY_WALLS if self.model.arena else ()
        changing = {*self.moved, *self.entered, *by_walls}
        return tuple(name for name in self.names.variables if name in changing)

    def map(
        self, fn: Callable[..., _Result], fields: Fields, near: Neighbors | None, *args: Array
    ) -> _Result:
        """`fn(scene, *args)` for each animal, where the scene holds that animal in every run."""
        count, runs = fields["state"].shape
        if near is not None:
            present = near.present
            others = {
                k: fields[k][near.animal, np.arange(runs)[None, None]] for k in self.read_of_others
            }
        else:
            index = other_animals(count if self.reach else 1).T
            present = jnp.full((count, index.shape[1], runs), count > 1)
            others = {
                key: jnp.flip(fields[key], 0)[:, None] if count == 2 else fields[key][index]
                for key in self.read_of_others
            }

        def one(me: Fields, others: Fields, present: Array, *args: Array) -> _Result:
            return fn(Scene(me, others, present, self.names), *args)

        return jax.vmap(one)(fields, others, present, *args)

    @property
    def exits(self) -> np.ndarray:
        """The targets of each state, as states × slots. A spare slot holds -1."""
        states = self.names.states
        targets = [[states.index(b) for a, b in self.model.transitions if a == s] for s in states]
        width = max(1, *map(len, targets))
        return np.array([row + [-1] * (width - len(row)) for row in targets])

    def uses(self) -> list[list[Use]]:
        """For each transition, how it uses each of its bases."""
        by_transition, readers = [], []
        for pair in self.model.transitions:
            owner, mirror = owner_of(self.model, pair)
            by_transition.append([])
            for basis in self.model.rates[owner].bases:
                reader = next((r for r in readers if _reads_alike(r, basis)), None)
                if reader is None:
                    reader = basis
                    readers.append(basis)
                sign = -1.0 if basis.key in mirror else 1.0
                by_transition[-1].append(Use(basis, reader, sign, self.names.states.index(pair[0])))
        return by_transition

    def covariates(
        self,
        fields: Fields,
        near: Neighbors | None = None,
        only: Callable[[Basis], bool] | None = None,
    ) -> Covariates:
        """The value for each of `uses`, as animals × neighbours × runs. Each is computed once."""
        known = {}

        def value(use: Use) -> Array | None:
            if only is not None and not only(use.basis):
                return None
            if id(use.reader) not in known:
                read = lambda scene: jnp.atleast_2d(scene.map(use.reader.read))  # noqa: E731
                known[id(use.reader)] = self.map(read, fields, near)
            return use.sign * known[id(use.reader)]

        return [[value(use) for use in uses] for uses in self.uses()]

    def predictors(self, covariates: Covariates, state: Float[Array, "animals runs"]) -> Predictors:
        """The linear predictor of each transition, whatever state the animal is in."""

        def predictor(term: Term, values: dict[str, Array]) -> Array:
            def of_animal(_: Array, values: dict[str, Array]) -> Array:
                eta = design.predictor(term, values, state.shape[1])
                return jnp.where(design.is_missing(values, state.shape[1]), jnp.nan, eta)

            return jax.vmap(of_animal)(state, values)

        arguments = {}
        for pair, values in zip(self.model.transitions, covariates, strict=True):
            term = self.model.rates[owner_of(self.model, pair)[0]]
            arguments[pair] = term, _by_key(term, values)
        # A few linear terms compile quickly, and run faster unstacked.
        linear = [
            pair for pair, (term, _) in arguments.items() if all(p.size == 1 for p in term.parts)
        ]
        etas = {pair: predictor(*arguments.pop(pair)) for pair in linear}
        for indices, stacked in by_kind(predictor, list(arguments.values())):
            etas |= {list(arguments)[i]: eta for i, eta in zip(indices, stacked, strict=True)}
        return etas

    def rates(self, state: Float[Array, "animals runs"], covariates: Covariates) -> Rates:
        """Each animal's rate for each slot of `exits`."""
        return self.rates_from(self.predictors(covariates, state), state)

    def rates_from(self, etas: Predictors, state: Float[Array, "animals runs"]) -> Rates:
        states, rates = self.names.states, []
        for targets in self.exits.T:
            eta = jnp.full_like(state, -jnp.inf)
            for source in np.flatnonzero(targets >= 0):
                eta = jnp.where(state == source, etas[states[source], states[targets[source]]], eta)
            rates.append(design.rate(self.model.link, eta))
        return rates

    def switch(
        self,
        fields: Fields,
        chosen: Chosen,
        keys: Key[Array, " runs"],
        near: Neighbors | None = None,
    ) -> Fields:
        """Make the switches marked in `chosen`, a mask for each slot. `keys` has one per run."""
        old = state = fields["state"]
        for mask, targets in zip(chosen, self.exits.T, strict=True):
            for source in np.flatnonzero(targets >= 0):
                state = jnp.where(mask & (old == source), float(targets[source]), state)
        fields = fields | {"state": state}
        if "dwell" in fields:
            fields["dwell"] = jnp.where(state != old, 0.0, fields["dwell"])
        if not self.entered:
            return fields
        enter = lambda fields: self.enter(fields, state != old, keys, near)  # noqa: E731
        return jax.lax.cond((state != old).any(), enter, lambda fields: fields, fields)

    def enter(
        self,
        fields: Fields,
        entering: Bool[Array, "animals runs"],
        keys: Key[Array, " runs"],
        near: Neighbors | None,
    ) -> Fields:
        per_run = jax.vmap(jax.random.fold_in, in_axes=(0, None))
        keys = jax.vmap(per_run, in_axes=(None, 0))(keys, jnp.arange(len(entering)))
        for state, functions in entries_of(self.model).items():
            here = entering & (fields["state"] == self.names.states.index(state))
            for turn, fn in enumerate(functions):
                new = self._set_by(fn, turn, fields, keys, near)
                fields = fields | {k: jnp.where(here, v, fields[k]) for k, v in new.items()}
        return fields

    def _set_by(
        self,
        fn: Entry,
        turn: int,
        fields: Fields,
        keys: Key[Array, "animals runs"],
        near: Neighbors | None,
    ) -> Fields:
        """What an `on_entry` function would set in each animal. `turn` gives it its own keys."""

        def call(me: Animal, key: PRNGKeyArray) -> dict[str, Array]:
            return changes(guarded(fn, me, jax.random.fold_in(key, turn)), self.names)

        return self.map(lambda scene, keys: scene.map(call, keys), fields, near, keys)


def _by_key(term: Term, values: list[Array | None]) -> dict[str, Array]:
    """The values of a term's bases. Only a pair covariate keeps the axis of neighbours."""
    return {
        basis.key: value if basis.is_pair else value[:, 0]
        for basis, value in zip(term.bases, values, strict=True)
        if value is not None
    }


def _is_steady(model: Model, names: Names, moved: tuple[str, ...], reads: Reads) -> bool:
    """Whether every velocity is constant between switches, so that Euler's step is exact."""
    if reads.other & set(moved) or reads.all - {*names.variables, "state"}:
        return False
    if names.hour and TIME_OF_DAY in reads.all:
        return False
    for state, law in model.motion.items():
        law_reads = Reads()
        moves = motion_reads(Model({}, motion={state: law}), names, law_reads)
        if law_reads.own & {*moves, *noisy_variables(model.noise)}:
            return False
    return True
