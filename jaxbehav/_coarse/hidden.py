import equinox as eqx
import numpy as np

from .._model.animal import Animal


class _Turn(eqx.Module):
    variable: str = eqx.field(static=True)
    speed: np.ndarray

    def __call__(self, me: Animal) -> dict[str, np.ndarray]:
        return {self.variable: self.speed}
