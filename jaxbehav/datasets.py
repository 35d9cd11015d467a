"""Public recordings to learn with. Each is downloaded once, checked, and kept in a cache.

If the environment variable `JAXBEHAV_DATA` names a folder, the files are taken from there and
nothing is downloaded. The data belong to the people credited in each function.
"""

import dataclasses
import hashlib
import os
from pathlib import Path

import pandas as pd

from ._data.tracks import Tracks
from ._errors import InputError, unknown
from ._io.read_facts import attach_facts
from ._io.read_labels import read_labels
from ._io.read_tracks import read_tracks

__all__ = ["files", "grooming_ants", "tetra_pair", "zebrafish"]

_HOST = "https://raw.githubusercontent.com"


@dataclasses.dataclass(frozen=True)
class _Dataset:
    folder: str
    repository: str
    commit: str
    path: str
    credit: str
    checksums: str

    @property
    def sha256(self) -> dict[str, str]:
        words = self.checksums.split()
        return dict(zip(words[::2], words[1::2], strict=True))


_DATASETS = {
    "tetra_pair": _Dataset(
        "tetra",
        "epfl-mobots/preddl_2023",
        "c4352728ce0416c1b953f7fdae9084d569fbc730",
        "rummy/pair/wrap",
        "Calovi et al. 2018 and Papaspyros et al.; no licence stated",
        """
        raw_positions_02P1903.dat 8a50e5f3d563718850fb1e37ac63ae14e9a5096746c11c054c3f1b5c099cb8e7
        """,
    ),
    "zebrafish": _Dataset(
        "zebrafish",
        "vivekhsridhar/tracktor",
        "3a2537aada178fc4dc190f04e45830a368ab3b5f",
        "output",
        "Sridhar et al., Tracktor; MIT licence",
        """
        zebrafish_video_idtracked.txt
        8a97ce5ae1dc855f62621b1aca68a3ce4c4ddacf3952d9f9dc22933ea6a1e3fd
        """,
    ),
    "grooming_ants": _Dataset(
        "ant_grooming",
        "bodova/collective_care",
        "abe097732ee881561cda51a8294ad4efecaaed1d",
        "Modeling_and_simulations/ModelInference_Simulation/data",
        "annotated by Casillas-Pérez, Boďová, Grasse, Tkačik and Cremer; MIT licence",
        """
        EVENTS_POST_HH_1.csv f1eb9349d25c857d662838a1003596d6c9e345653195d6d5816626295b7dd9a5
        EVENTS_POST_HL_1.csv 3c1f305e17c12ff58c647200e520ad8438e5a4d82db44729a19877fc82239e98
        EVENTS_POST_HTx_1.csv c7b4d4d60b7b59ff4aa53b497f2f3aca034310c12906d0278ccf23eb982fb991
        EVENTS_POST_LL_1.csv 1813aa3fa4f7c26c2b3b287ae2f0a5ff2e3be40ed134be5b481fd0e507b3ed62
        EVENTS_POST_LTx_1.csv e99beb60626c2833a93ffb9d5d9f01eb1adc74b462fc3c01d1c8a09eb02e4465
        EVENTS_POST_TxTx_1.csv 72c4a30082d4485706460d26065ac608e2fc6a65d066db0f2358c34aaec1bcb0
        """,
    ),
}


def files(name: str) -> list[Path]:
    """The raw files of "tetra_pair", "zebrafish" or "grooming_ants".

    Examples:
        >>> [path.name for path in jb.datasets.files("tetra_pair")]
        ['raw_positions_02P1903.dat']
    """
    if name not in _DATASETS:
        raise InputError(unknown("data set", name, _DATASETS))
    dataset, folder = _DATASETS[name], os.environ.get("JAXBEHAV_DATA")
    if folder:
        return [_local(Path(folder), dataset, file) for file in dataset.sha256]
    return [_downloaded(dataset, file) for file in dataset.sha256]


def _url(dataset: _Dataset, file: str) -> str:
    return f"{_HOST}/{dataset.repository}/{dataset.commit}/{dataset.path}/{file}"


def _local(folder: Path, dataset: _Dataset, file: str) -> Path:
    path = folder.expanduser() / dataset.folder / file
    remedy = f"Copy it from {_url(dataset, file)}, or unset JAXBEHAV_DATA to download it."
    if not path.is_file():
        raise InputError(f"JAXBEHAV_DATA is set, but there is no file {path}. {remedy}")
    if hashlib.sha256(path.read_bytes()).hexdigest() != dataset.sha256[file]:
        raise InputError(f"{path} does not have the checksum of the published file. {remedy}")
    return path


def _downloaded(dataset: _Dataset, file: str) -> Path:
    import pooch

    url, cache = _url(dataset, file), Path(pooch.os_cache("jaxbehav")) / dataset.folder
    try:
        return Path(pooch.retrieve(url, f"sha256:{dataset.sha256[file]}", fname=file, path=cache))
    except (OSError, ValueError) as error:
        raise InputError(
            f"{url} could not be downloaded, or failed its checksum ({error}). Try again, or put "
            f"the file in FOLDER/{dataset.folder}/ and set JAXBEHAV_DATA to FOLDER."
        ) from error


def _credited(tracks: Tracks, name: str) -> Tracks:
    dataset = _DATASETS[name]
    return tracks.replace(notes=(f"Data: {dataset.credit} ({dataset.repository}).", *tracks.notes))


def tetra_pair() -> Tracks:
    """Two rummy-nose tetras in a round tank of radius 25 cm: 400 s, in pixels.

    The tank's centre is near (1001, 566). Its radius of 480 px and the 25 frames a second are
    taken from sibling recordings, and y presumably points down. From Calovi et al. 2018 and
    Papaspyros et al., in epfl-mobots/preddl_2023, which states no licence.

    Examples:
        >>> tetras = jb.datasets.tetra_pair()
        >>> in_cm = tetras.calibrate(center=(1001, 566), scale=25 / 480, flip_y=True)
    """
    tracks = read_tracks(files("tetra_pair"), format="xy", fps=25)
    return _credited(tracks.replace(length_unit="px", y_up=False), "tetra_pair")


def zebrafish(*, fps: float | None = None) -> Tracks:
    """Five zebrafish in a rectangular tank: 14,999 noisy frames from idTracker, in pixels.

    No frame rate is stated, so times are frames unless `fps` is given. From Sridhar et al., in
    vivekhsridhar/tracktor, under the MIT licence.

    Examples:
        >>> len(jb.datasets.zebrafish(fps=30).recordings[0].animals)
        5
    """
    return _credited(read_tracks(files("zebrafish"), fps=fps), "zebrafish")


def grooming_ants() -> Tracks:
    """Six dishes of six ants over 90 minutes, with exact times and no coordinates.

    The states are "allogroom" (grooming another ant), "selfgroom" and "other". `treatment` is
    "nestmate" for an untreated ant, and "high", "low" or "control" for a treated one. Annotated by
    Casillas-Pérez, Boďová, Grasse, Tkačik and Cremer, in bodova/collective_care, under the MIT
    licence.

    Examples:
        >>> len(jb.datasets.grooming_ants().recordings)
        6
    """
    parts = [pd.read_csv(path, header=None) for path in files("grooming_ants")]
    table = pd.concat(parts, ignore_index=True)
    names = ["recording", "start", "duration", "animal", "marking", "dose", "code"]
    acts = table[[0, 2, 3, 4, 5, 6, 7]].set_axis(names, axis=1)
    # One ant only ever receives. A row that is ignored puts it among those that were watched.
    receivers = table[[0, 2, 3, 8, 9, 10, 7]].set_axis(names, axis=1).assign(code="received")
    table = pd.concat([acts, receivers.drop_duplicates(["recording", "animal"])], ignore_index=True)
    states = {"G": "allogroom", "S": "selfgroom", "H": "selfgroom", "R": "selfgroom"}
    table["state"] = table["code"].map(states).fillna(table["code"])
    labels = read_labels(
        table,
        fps=15,
        time_unit="frames",
        ignore=sorted(set(table["code"]) - states.keys()),
        overlaps=["allogroom", "selfgroom"],
    )
    doses = table["dose"].map({"H": "high", "L": "low", "X": "control"})
    treatment = doses.where(table["marking"] != "N", "nestmate")
    order = ["nestmate", "control", "low", "high"]
    facts = table[["recording", "animal"]].assign(treatment=pd.Categorical(treatment, order))
    return _credited(attach_facts(labels, facts).replace(same_animals=False), "grooming_ants")
