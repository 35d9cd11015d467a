"""The regression's work on one block of rows. Each kernel adds to a total on the device.

Rows are worked in the precision of their heights, and summed in that of the coefficients.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._devices import kernel_with
from ..._model import design
from ..._model.links import rate_and_slope
from .design import Block

# What `add_pass` sums along each column of the design.
SLOPE, SWITCHES, EXPOSURE, EXPECTED = range(4)
_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
ByMember = Float[Array, "n batch"]


class Members(NamedTuple):
    """Each member's coefficients and its weights for the groups, both padded with zeros."""

    coef: Float[Array, "room batch"]
    weights: Float[Array, "groups batch"] | None

    def weigh(self, block: Block, values: Float[Array, "*batch n"]) -> ByMember:
        """The values of cells come weighted already."""
        if values.ndim == 2:
            return values.T
        return values[:, None] * (1.0 if self.weights is None else self.weights[block.group])


def _dense(block: Block, room: int) -> Float[Array, "n room"]:
    rows = jnp.broadcast_to(jnp.arange(block.columns.shape[1])[None], block.columns.shape)
    return jnp.zeros((block.columns.shape[1], room)).at[rows, block.columns].add(block.heights)


def predictor(block: Block, coef: Float[Array, "room batch"]) -> ByMember:
    (room, batch), (width, rows) = coef.shape, block.columns.shape
    if batch > 4 and block.exposure.ndim == 1 and room <= 32 * width:
        return _dense(block, room) @ coef

    def add(eta: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        column, height = entry
        picked = (coef[:, 0] if batch == 1 else coef).at[column].get(**_IN_BOUNDS)
        return eta + picked.astype(height.dtype).reshape(rows, batch) * height[:, None], None

    # On a CPU, the gradient of one gather for all entries is up to ten times slower.
    start = jnp.zeros((rows, batch), block.heights.dtype)
    return jax.lax.scan(add, start, (block.columns, block.heights), unroll=width <= 3)[0]


@kernel_with(static=(0,), scatters=True)
def add_pass(
    link: str, summed: Int[Array, ""], members: Members, total: Array, block: Block
) -> Float[Array, "room+1 batch"]:
    """The sum of something along each column, and then the loss. `SLOPE` gives the gradient."""
    eta, along_columns = jax.vjp(functools.partial(predictor, block), members.coef)
    exposure = members.weigh(block, block.exposure).astype(eta.dtype)
    switches = members.weigh(block, block.switches).astype(eta.dtype)
    eta = jnp.where((exposure > 0) | (switches > 0), eta, 0.0)

    def losses(eta: ByMember) -> ByMember:
        return exposure * design.rate(link, eta) - switches * design.log_rate(link, eta)

    loss, slope = jax.jvp(losses, (eta,), (jnp.ones_like(eta),))
    each = jax.lax.select_n(summed, slope, switches, exposure, exposure * design.rate(link, eta))
    return total + jnp.vstack([*along_columns(each), loss.sum(axis=0, dtype=total.dtype)[None]])


# Cells are few, so for them the time to compile matters more.
add_pass_over_cells = dataclasses.replace(add_pass, scatters=False)


def expected_and_slope(link: str, members: Members, block: Block) -> tuple[ByMember, Array]:
    rate, slope = rate_and_slope(link, predictor(block, members.coef).astype(members.coef.dtype))
    return members.weigh(block, block.exposure) * rate, slope


def _information(link: str, members: Members, block: Block) -> ByMember:
    expected, slope = expected_and_slope(link, members, block)
    return expected * slope**2


def _products(block: Block, stride: int | Array, i: Array, j: Array) -> tuple[Array, Array]:
    """Where the product of two entries of each row goes in half of the curvature, and its size."""
    heights = block.heights.astype(float)
    half = jnp.where(i == j, 0.5, 1.0)[..., None]
    return block.columns[i] * stride + block.columns[j], heights[i] * heights[j] * half


@kernel_with(static=(0, 1), donated=(3,), scatters=True)
def add_curvature(
    link: str, multiply: bool, members: Members, total: Array, block: Block
) -> Float[Array, "room*room batch"]:
    """Half of Σ information × row ⊗ row. Its transpose is the other half."""
    information, (room, batch) = _information(link, members, block), members.coef.shape
    if multiply:
        rows = _dense(block, room)
        halves = jax.lax.map(lambda own: rows.T @ (rows * own[:, None] / 2), information.T)
        return total + halves.reshape(batch, -1).T
    if batch == 1:
        total, information = total[:, 0], information[:, 0]

    def add(total: Array, pair: Array) -> tuple[Array, None]:
        place, product = _products(block, room, pair[0], pair[1])
        product = product if batch == 1 else product[:, None]
        return total.at[place].add(product * information, **_IN_BOUNDS), None

    pairs = jnp.asarray(np.column_stack(np.triu_indices(len(block.columns))))
    return jax.lax.scan(add, total, pairs)[0].reshape(-1, batch)


@kernel_with(static=(0,))
def curvature_entries(link: str, members: Members, block: Block) -> tuple[Array, Array]:
    """The terms of that half with their places, for a matrix too large to hold whole."""
    block = block._replace(columns=block.columns.astype(jnp.int64))
    places, products = _products(block, len(members.coef), *jnp.triu_indices(len(block.columns)))
    return places.ravel(), (products * _information(link, members, block).T).reshape(-1, 1)


@kernel_with(static=(0,), donated=(3,), scatters=True)
def add_scores(link: str, size: Array, members: Members, total: Array, block: Block) -> Array:
    """The log-likelihood's gradient in each group, flat over groups × size."""
    expected, slope = expected_and_slope(link, members, block)
    residual = ((block.switches[:, None] - expected) * slope)[:, 0]
    first = block.group * size  # pyright: ignore

    def add(total: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        column, height = entry
        return total.at[first + column].add(height * residual, **_IN_BOUNDS), None

    return jax.lax.scan(add, total, (block.columns, block.heights))[0]


@kernel_with(static=(0,))
def add_group_totals(
    link: str, members: Members, total: Array, block: Block
) -> Float[Array, "2 groups"]:
    """Each group's switches, and those expected of it."""
    counts = block.switches, expected_and_slope(link, members, block)[0][:, 0]
    return jnp.stack(
        [own.at[block.group].add(count) for own, count in zip(total, counts, strict=True)]
    )
