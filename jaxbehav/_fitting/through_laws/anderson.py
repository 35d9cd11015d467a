"""Anderson's acceleration of an iteration that has a fixed point but no loss to descend."""

import numpy as np

_MEMORY, _RIDGE, _BOLDEST = 5, 0.02, 4.0


class Anderson:
    """Each round proposes a point. The next is the mix of proposals that asks for least."""

    def __init__(self, memory: int = _MEMORY) -> None:
        """With no `memory` of earlier rounds, each proposal is taken as it is."""
        self.memory = memory
        self.proposals: list[np.ndarray] = []
        self.steps: list[np.ndarray] = []

    def forget(self) -> None:
        """All but the last round."""
        self.proposals, self.steps = self.proposals[-1:], self.steps[-1:]

    def mixed(self, proposal: np.ndarray, step: np.ndarray) -> np.ndarray:
        """`step` leads to the proposal, and is in standard errors."""
        if self.steps and self.steps[-1].shape != step.shape:
            self.proposals, self.steps = [], []
        self.proposals = [*self.proposals, proposal][-self.memory - 1 :]
        self.steps = [*self.steps, step][-self.memory - 1 :]
        if len(self.steps) == 1:
            return proposal
        changes, moves = np.diff(self.steps, axis=0), np.diff(self.proposals, axis=0)
        products = changes @ changes.T
        products += np.diag(_RIDGE * products.diagonal() + 1e-3 * step @ step + 1e-300)
        weights = np.linalg.solve(products, changes @ step)
        return proposal - weights @ moves / max(1.0, np.abs(weights).max() / _BOLDEST)
