"""Chains of BlackJAX's NUTS, in coordinates in which the posterior is nearly a standard normal."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._errors import InputError
from ..._machine import in_threads
from ..._model.kernels import kernel
from ..._progress import progress_bar

CHAINS = 4
# The host sees progress and Ctrl-C between blocks of this many moves.
_BLOCK, _WARM_UP_BLOCKS = 25, 6
_ACCEPTANCE, _MOST_DOUBLINGS = 0.85, 8
Density = Callable[[Float[Array, " size"]], Float[Array, ""]]


class Chains(NamedTuple):
    positions: Float[np.ndarray, "chains draws size"]
    diverged: Bool[np.ndarray, "chains draws"]


def blackjax() -> ModuleType:
    try:
        import blackjax
    except ImportError:
        raise InputError(
            "jb.sample needs BlackJAX. Install it with: pip install blackjax"
        ) from None
    return blackjax


def _adaptation() -> tuple[Callable, Callable, Callable]:
    return blackjax().adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)


@kernel
def _block(
    density: Density, position: Array, tuning: Any, is_tuning: Array, key: PRNGKeyArray
) -> tuple[Array, Array, Any]:
    """The warm-up and the draws are one program. Only the length of the step needs tuning."""
    nuts, (_, update, final) = blackjax().mcmc.nuts, _adaptation()

    def move(carried: tuple, key: PRNGKeyArray) -> tuple[tuple, tuple]:
        state, tuning = carried
        step = jnp.where(is_tuning, jnp.exp(tuning.log_step_size), final(tuning))
        masses = jnp.ones_like(position)
        state, found = nuts.build_kernel()(key, state, density, step, masses, _MOST_DOUBLINGS)
        tuned = update(tuning, jnp.nan_to_num(found.acceptance_rate))
        tuning = jax.tree.map(lambda new, old: jnp.where(is_tuning, new, old), tuned, tuning)
        return (state, tuning), (state.position, found.is_divergent)

    first = nuts.init(position, density), tuning
    (_, tuning), found = jax.lax.scan(move, first, jax.random.split(key, _BLOCK))
    return *found, tuning


def _chain(density: Density, size: int, draws: int, key: PRNGKeyArray, report: Callable) -> Chains:
    position = np.asarray(jax.random.normal(key, (size,)))
    tuning, found = jax.tree.map(np.asarray, _adaptation()[0](0.5)), []
    for number in range(_WARM_UP_BLOCKS + -(-draws // _BLOCK)):
        is_tuning, own = np.array(number < _WARM_UP_BLOCKS), jax.random.fold_in(key, number)
        positions, diverged, tuning = jax.device_get(
            _block(density, position, tuning, is_tuning, own)
        )
        position = positions[-1]
        found += [] if is_tuning else [(positions, diverged)]
        report(_BLOCK)
    return Chains(*(np.concatenate(own)[:draws] for own in zip(*found, strict=True)))


def chains_of(density: Density, size: int, draws: int, key: PRNGKeyArray) -> Chains:
    """Each has this many draws, and starts from one of a standard normal."""

    def run(number: int, report: Callable) -> Chains:
        return _chain(density, size, draws, jax.random.fold_in(key, number), report)

    moves = CHAINS * _BLOCK * (_WARM_UP_BLOCKS + -(-draws // _BLOCK))
    with progress_bar("Sampling", moves) as bar:
        # The first compiles for all.
        found = [run(0, bar.update), *in_threads(run, range(1, CHAINS), bar.update, False)]
    return Chains(*map(np.stack, zip(*found, strict=True)))


def diagnostics(values: Float[np.ndarray, "chains draws size"]) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective size, on ranks and with chains cut in two (Vehtari et al. 2021)."""
    tools, varies = blackjax().diagnostics, np.ptp(values, axis=(0, 1)) > 0
    both = jax.jit(jax.vmap(lambda own: (tools.rhat(own), tools.ess_bulk(own)), in_axes=2))
    r_hat, size = (np.where(varies, own, np.nan) for own in both(values))
    return r_hat, size
