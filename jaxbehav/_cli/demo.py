"""The data of `jaxbehav demo`: simulated fish, of which only the positions are kept."""

from .. import examples
from .._data.overview import overview
from .._data.tracks import Tracks
from .._model.model import Noise
from .._report.page import AsRead, Provenance
from .._simulation.simulate import simulate
from .loading import Loaded

# A shorter recording can miss the range of the alignment.
_DURATION, _FPS, _NOISE = 600, 25, 0.02
_PREFACE = (
    "These fish are simulated, from jb.examples.fish(). Only their positions were kept, with "
    "0.2 mm of noise. In the model that made them, a slow fish starts a burst sooner and a fast "
    "one ends it sooner. A fish turns away from a near wall, towards its neighbour, and towards "
    "its neighbour's heading, the more so if that is near. That makes it burst a third more often "
    "then, which may be too little to show by itself in a recording of this length. It has no "
    "memory, and takes no notice of its neighbour's speed. The report was told none of this."
)


def simulated_fish(seed: int) -> Loaded:
    model = examples.fish()
    start = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
    made = simulate(model, start, duration=_DURATION, dt=1 / _FPS, key=seed, exact_times=False)
    seen = Noise(tracking={"x": _NOISE, "y": _NOISE}).added_to(made, key=seed).recordings[0]
    x, y = seen.variables["x"], seen.variables["y"]
    tracks = Tracks.from_arrays(seen.time, x=x, y=y, time_unit="s", length_unit="cm", y_up=True)
    provenance = Provenance(
        tracks,
        title="A pair of simulated fish",
        as_read=(AsRead("The tracks", overview(tracks, files=1)),),
        orientation="y points up, and the origin is at the centre of the arena.",
        preface=_PREFACE,
    )
    return Loaded(tracks, provenance, model.arena)
