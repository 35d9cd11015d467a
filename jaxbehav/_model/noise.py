from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from .._data.long_table import as_name
from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError
from .._keys import KeyLike, as_generator
from .term import Floats, as_floats


def _size(name: str, value: Any, most: float = np.inf) -> Floats:
    size = as_floats(name, value)
    if size.ndim or (isinstance(size, np.ndarray) and not 0 <= size < most):
        bound = "0 or more" if np.isinf(most) else f"from 0 to under {most:g}"
        raise InputError(f"{name} must be one finite number, {bound}, but it is {value!r}.")
    return size


def _by_variable(name: str, sizes: object) -> dict[str, Floats]:
    if not isinstance(sizes, Mapping):
        raise InputError(f'{name} must be a dict by variable, such as {{"x": 0.1}}, not {sizes!r}.')
    return {str(variable): _size(f"{name}[{variable!r}]", sd) for variable, sd in sizes.items()}


class Noise(eqx.Module):
    """The noise of a model, for `Model(noise=...)`. `fit` estimates it with likelihood="motion".

    Args:
        tracking: By variable, the standard deviation of the tracker's error.
        motion: By state and then by variable, the size of a random walk that is added to the law:
            the standard deviation that it reaches in one unit of time. `simulate` draws it.
        wild: The share of outliers: the frames in which the tracker is far off.
        lengthwise: The standard deviation of a further error along the heading. A tracker is less
            sure where a long body's middle lies along it than across it.

    Examples:
        >>> tracker = jb.Noise(tracking={"z": 0.02})
        >>> wobbly = jb.Noise(tracking={"x": 0.02, "y": 0.02}, motion={"passive": {"heading": 0.3}})
    """

    tracking: dict[str, Floats]
    motion: dict[str, dict[str, Floats]]
    wild: Floats
    lengthwise: Floats

    def __init__(
        self,
        *,
        tracking: Mapping[str, Any] | None = None,
        motion: Mapping[str, Mapping[str, Any]] | None = None,
        wild: Any = 0.0,
        lengthwise: Any = 0.0,
    ) -> None:
        if not isinstance(motion, Mapping | None):
            raise InputError(f"motion must be a dict by state, not {motion!r}.")
        self.tracking = _by_variable("tracking", {} if tracking is None else tracking)
        self.motion = {
            as_name(state): _by_variable(f"motion[{state!r}]", sizes)
            for state, sizes in (motion or {}).items()
        }
        self.wild = _size("wild", wild, 1.0)
        self.lengthwise = _size("lengthwise", lengthwise)

    def added_to(self, tracks: Tracks, *, key: KeyLike) -> Tracks:
        """Simulated tracks as this tracker would see them, but for its outliers.

        Examples:
            >>> pair = {"state": "stop", "z": [0.0, 1.0]}
            >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
            >>> as_seen = tracker.added_to(tracks.thin(0.1), key=0)
        """
        random = as_generator(key)
        needed = [*self.tracking, "heading"] if self.lengthwise else self.tracking
        tracks._require(*needed, purpose="the noise")

        def seen(recording: Recording) -> Recording:
            variables, shape = dict(recording.variables), recording.state.shape
            for name, sd in self.tracking.items():
                variables[name] = variables[name] + sd * random.normal(size=shape)
            if self.lengthwise:
                along = (
                    self.lengthwise * random.normal(size=shape) * np.exp(1j * variables["heading"])
                )
                variables |= {"x": variables["x"] + along.real, "y": variables["y"] + along.imag}
            return recording.replace(variables=variables)

        return tracks.replace(recordings=tuple(map(seen, tracks.recordings)))


def shaken(noise: Noise | None) -> tuple[str, ...]:
    """The variables that have noise in their motion."""
    by_state = noise.motion.values() if noise else ()
    return tuple(sorted({name for sizes in by_state for name in sizes}))
