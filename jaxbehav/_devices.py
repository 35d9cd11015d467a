"""Arrays on this process's devices: how they get there, how many fit, and sums over them."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from ._machine import device_memory, is_cpu, once, quick_to_compile

# A CPU shares its memory with everything else, so these keep a fit of any size under 2 GB.
BYTES_OF_DATA, BYTES_OF_CACHE = 500e6, 500e6
_SHARE_FOR_DATA, _SHARE_FOR_CACHE = 0.5, 0.1
# Waiting this often bounds the chunks that are in flight, and lets Ctrl-C through.
_CHUNKS_IN_FLIGHT = 8

Tree = TypeVar("Tree")
Total = TypeVar("Total")
Result = TypeVar("Result")


def is_the_host() -> bool:
    """Whether the only device is the CPU, where NumPy and kernels read the same memory."""
    return is_cpu() and jax.local_device_count() == 1


def with_full_products(function: Callable[..., Result]) -> Callable[..., Result]:
    """A GPU would otherwise round the factors of a float32 product to three digits, as TF32."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return traced


@dataclasses.dataclass(frozen=True)
class Kernel(Generic[Result]):
    """`jax.jit`, for a function that the host calls. Another kernel calls its `function`."""

    function: Callable[..., Result]
    # By their places: the static arguments, and those whose memory the result may take.
    static: tuple[int, ...] = ()
    donated: tuple[int, ...] = ()
    # Whether it spends its time adding rows into places of an array.
    scatters: bool = False

    @functools.cached_property
    @once
    def jitted(self) -> jax.stages.Wrapped:
        """Made when first needed, as importing must not start a device."""
        return jax.jit(
            with_full_products(self.function),
            static_argnums=self.static,
            donate_argnums=self.donated,
            compiler_options={} if self.scatters else quick_to_compile(),
        )

    def __call__(self, *arguments: object) -> Result:
        return self.jitted(*arguments)


def kernel_with(
    static: tuple[int, ...] = (), donated: tuple[int, ...] = (), scatters: bool = False
) -> Callable[[Callable[..., Result]], Kernel[Result]]:
    return lambda function: Kernel(function, static, donated, scatters)


def _share_of_memory(share: float, on_cpu: float) -> float:
    """Take a share of all the devices together, since each holds a part of every chunk."""
    limit = device_memory()
    return on_cpu if limit is None else share * limit


def room_for_data() -> float:
    """Return the bytes of rows that stay on the device. The rest stream."""
    return _share_of_memory(_SHARE_FOR_DATA, BYTES_OF_DATA)


def room_for_cache() -> float:
    """Return the bytes that one objective may keep on the device. Up to four work at a time."""
    return _share_of_memory(_SHARE_FOR_CACHE, BYTES_OF_CACHE)


@functools.cache
def _sharding(axis: int, length: int) -> NamedSharding | None:
    devices = jax.local_devices()
    count = max(n for n in range(1, len(devices) + 1) if length % n == 0)
    if count == 1:
        return None
    mesh = Mesh(np.array(devices[:count]), ("shards",))
    return NamedSharding(mesh, PartitionSpec(*[None] * axis, "shards"))


def spread_over_devices(array: Array | np.ndarray, axis: int) -> Array | np.ndarray:
    """Split an axis between this process's devices, or as many of them as divide its length."""
    sharding = _sharding(axis % array.ndim, array.shape[axis])
    return array if sharding is None else jax.device_put(array, sharding)


def spread(rows: Tree) -> Tree:
    """Give each device an equal share of the rows, which lie along the last axis of each array."""
    if jax.local_device_count() == 1:
        return rows
    return jax.tree.map(lambda array: spread_over_devices(array, -1), rows)


@kernel_with(donated=(0,))
def _unchanged(arrays: list[Array]) -> list[Array]:
    return arrays


def upload(rows: Tree) -> Tree:
    """Copy rows from the host. A kernel does that several times quicker than `jax.device_put`."""
    leaves, structure = jax.tree.flatten(spread(rows))
    return structure.unflatten(_unchanged(leaves))


def send(constants: object) -> Any:
    """Put on the device small arrays that many kernels will read."""
    return constants if is_the_host() else jax.device_put(constants)


def accumulated(add: Callable[[Any, Tree], Any], total: Total, chunks: Iterable[Tree]) -> Total:
    """Run `total = add(total, chunk)` over the chunks. Only the last total leaves the device."""
    for number, chunk in enumerate(chunks, 1):
        total = add(total, chunk)
        if number % _CHUNKS_IN_FLIGHT == 0:
            jax.block_until_ready(total)
    return jax.tree.map(np.asarray, total)


def padded_size(size: int) -> int:
    """Arrays come in few sizes, so that kernels seldom compile."""
    return max(32, 1 << (size - 1).bit_length())


def padded(array: np.ndarray, fill: float = 0) -> np.ndarray:
    """Fill the first axis up to `padded_size`."""
    result = np.full((padded_size(len(array)), *array.shape[1:]), fill, array.dtype)
    result[: len(array)] = array
    return result


@Kernel
def _merge_equal_keys(
    keys: Int[Array, " n"], values: Float[Array, "n columns"]
) -> tuple[Int[Array, " n"], Float[Array, "n columns"], Int[Array, ""]]:
    order = jnp.argsort(keys)
    keys, values = keys[order], values[order]
    rank = jnp.cumsum(keys != jnp.concatenate([keys[:1], keys[:-1]]))
    return keys.at[rank].set(keys), jnp.zeros_like(values).at[rank].add(values), rank[-1] + 1


def sums_by_key(
    keys: Int[Array, " n"], values: Float[Array, "n columns"]
) -> tuple[Int[np.ndarray, " distinct"], Float[np.ndarray, "distinct columns"]]:
    """Return the distinct keys with their sums, for keys too sparse to index an array."""
    keys, sums, count = _merge_equal_keys(keys, values)
    fetched = slice(padded_size(int(count)))
    return np.asarray(keys[fetched])[: int(count)], np.asarray(sums[fetched])[: int(count)]
