"""The names of the formats. The command lists them without importing any reader."""

TRACK_FORMATS = (
    "deeplabcut",
    "sleap",
    "idtracker",
    "idtrackerai",
    "trex",
    "ethovision",
    "trackmate",
    "movement",
    "movebank",
    "anymaze",
    "animalta",
    "fasttrack",
    "moseq",
    "simba",
    "toxtrac",
    "xy",
    "table",
)
LABEL_FORMATS = ("boris", "bouts", "events", "frames")
