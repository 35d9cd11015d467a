"""The data of `jaxbehav demo`: simulated fish, of which only the positions are kept."""

from .. import examples
from .._data.bursts import label_bursts
from .._data.kinematics import kinematics
from .._data.tracks import Tracks
from .._simulation.simulate import simulate
from .labeling import with_causal_motion
from .study import BURST_LABELING, Study

_DURATION, _FPS = 300, 50
_PREFACE = (
    "These fish are simulated, from jb.examples.fish(). Only their positions were kept, as a "
    "tracker would give them. In the model that made them, a slow fish starts a burst sooner and a "
    "fast one ends it sooner. A fish turns away from a near wall, towards its neighbour, and "
    "towards its neighbour's heading, and it bursts more often when its neighbour is near. It has "
    "no memory. The report was told none of this."
)


def simulated_fish(seed: int) -> Study:
    model = examples.fish()
    start = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
    made = simulate(model, start, duration=_DURATION, dt=1 / _FPS, key=seed, exact_times=False)
    seen = made.recordings[0]
    x, y = seen.variables["x"], seen.variables["y"]
    tracks = Tracks.from_arrays(seen.time, x=x, y=y, time_unit="s", length_unit="cm")
    tracks = label_bursts(kinematics(tracks.replace(y_up=True)))
    return Study(
        title="A pair of simulated fish",
        tracks=tracks,
        arena=model.arena,
        labeling=BURST_LABELING,
        orientation="y points up, and the origin is at the centre of the arena.",
        bursts=True,
        causal=with_causal_motion(tracks, ["heading"]),
        made_from=("speed",),
        preface=_PREFACE,
    )
