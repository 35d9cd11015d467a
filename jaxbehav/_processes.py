"""Work shared between the processes of `jax.distributed`."""

import dataclasses
import json
from typing import Any

import jax
import numpy as np
import scipy.sparse as sparse
from jax.experimental import multihost_utils

from ._errors import InputError


@dataclasses.dataclass(frozen=True)
class Processes:
    """The processes that make one call together. Each must call these methods in the same order."""

    size: int = 1
    rank: int = 0

    def _stacked(self, array: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(multihost_utils.process_allgather(array))
        except (RuntimeError, ValueError) as error:
            raise RuntimeError(
                f"Process {self.rank} lost contact with another of the {self.size} processes. "
                "Look in their logs for the first error."
            ) from error

    def total(self, array: Any) -> Any:
        """Sum a dense or a sparse array over the processes."""
        if self.size == 1:
            return array
        if not sparse.issparse(array):
            return self._stacked(np.asarray(array)).sum(axis=0)
        entries = sparse.coo_array(array)
        data, row, column = (self.joined(part) for part in (entries.data, entries.row, entries.col))
        return sparse.csr_array((data, (row, column)), shape=array.shape)

    def each(self, array: np.ndarray) -> list[np.ndarray]:
        """Gather every process's array. They may differ in length."""
        if self.size == 1:
            return [array]
        lengths = self._stacked(np.array([len(array)]))[:, 0]
        padded = np.zeros((1 << int(lengths.max()).bit_length(), *array.shape[1:]), array.dtype)
        padded[: len(array)] = array
        return [part[:length] for part, length in zip(self._stacked(padded), lengths, strict=True)]

    def joined(self, array: np.ndarray) -> np.ndarray:
        return np.concatenate(self.each(array))

    def share(self, item: Any) -> list[Any]:
        """Gather every process's value of some plain data. Tuples come back as lists."""
        if self.size == 1:
            return [item]
        text = np.frombuffer(json.dumps(item).encode(), dtype=np.uint8)
        return [json.loads(part.tobytes()) for part in self.each(text)]


ALONE = Processes()


def processes_for(distributed: bool) -> Processes:
    if distributed and not jax.distributed.is_initialized():
        raise InputError("distributed=True needs jax.distributed.initialize() in every process.")
    return Processes(jax.process_count(), jax.process_index()) if distributed else ALONE
