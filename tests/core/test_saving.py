import dataclasses
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from builders import GAP, random_frames, two_states
from hypothesis import given
from hypothesis import strategies as st

import jaxbehav as jb
from jaxbehav._io.saved_classes import SAVED

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "version_1"
AT = {"z": [-1.0, 0.5], "near": [0.1, 0.9]}
RUN = {"start": {"state": "stop", "z": [0.0, 1.0]}, "duration": 30, "dt": 1.0, "key": 7}


@pytest.mark.long
def test_a_fit_gives_identical_rates_and_simulations_in_a_new_process(tmp_path):
    ants = jb.examples.ants()
    near = ants.rates["up", "stop"].parts[2].covariate
    model = jb.Model(jb.Spline("z") + jb.Tiles(near, 3), motion=ants.motion)
    fit = jb.fit(model, jb.simulate(ants, **RUN, runs=20), cluster="recording")
    jb.save(tmp_path / "fit", fit)
    script = (
        "import jaxbehav as jb; fit = jb.load('fit');"
        f"fit.rates({AT}).to_parquet('rates'); jb.save('tracks', jb.simulate(fit.model, **{RUN}))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "rates"), fit.rates(AT), check_exact=True
    )
    theirs, ours = jb.load(tmp_path / "tracks"), jb.simulate(fit.model, **RUN)
    pd.testing.assert_frame_equal(theirs.to_dataframe(), ours.to_dataframe(), check_exact=True)


class Drift(eqx.Module):
    speed: np.ndarray

    def __call__(self, me):
        return {"x": self.speed}


def test_a_users_functions_are_asked_for_by_name_and_get_their_parameters_back(tmp_path):
    model = two_states(
        jb.Linear(GAP, coef=0.3), jb.Linear(GAP, coef=0.1), motion={"a": Drift(np.array(2.5))}
    )
    jb.save(tmp_path / "model", model)
    with pytest.raises(jb.InputError, match=r"functions=\{'gap': \.\.\., 'motion.a': \.\.\.\}"):
        jb.load(tmp_path / "model")
    loaded = jb.load(tmp_path / "model", functions={"gap": GAP, "motion.a": Drift(np.array(0.0))})
    assert eqx.tree_equal(loaded, model)


def test_tracks_come_back_whole_and_lazy_ones_fit_the_same(tmp_path):
    rows = random_frames(0, 300, 2).to_dataframe().drop(index=5).assign(kind="NA")
    tracks = jb.Tracks.from_dataframe(rows, time_unit="s").replace(y_up=False, notes=("a note",))
    jb.save(tmp_path / "tracks", tracks)
    loaded, lazy = jb.load(tmp_path / "tracks"), jb.load(tmp_path / "tracks", lazy=True)
    pd.testing.assert_frame_equal(loaded.to_dataframe(), tracks.to_dataframe())
    assert repr(loaded) == repr(tracks) and loaded.y_up is False
    twice, model = jb.Tracks.concat([lazy, lazy]), jb.Model(jb.Linear("x"))
    assert not isinstance(twice.recordings, tuple)
    once = jb.fit(model, tracks, penalty=None).log_likelihood
    assert jb.fit(model, twice, penalty=None).log_likelihood == pytest.approx(2 * once)


def test_a_simulation_streams_to_a_file(tmp_path):
    streamed = jb.simulate(jb.examples.ants(), **RUN, runs=20, out=tmp_path / "runs")
    expected = jb.simulate(jb.examples.ants(), **RUN, runs=20).to_dataframe()
    pd.testing.assert_frame_equal(streamed.to_dataframe(), expected)
    pd.testing.assert_frame_equal(jb.load(tmp_path / "runs").to_dataframe(), expected)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    jb.save(tmp_path / "file", jb.examples.ants())
    before = (tmp_path / "file").read_bytes()
    with pytest.raises(ValueError):
        jb.save(
            tmp_path / "file",
            random_frames(0, 5)._map(lambda r: r.replace(time=r.time.astype(object))),
        )
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_a_damaged_file_gives_a_clear_error_or_the_same_model(tmp_path_factory, share, bits, cut):
    data = bytearray((VERSION_1 / "ants.jaxbehav").read_bytes())
    path = tmp_path_factory.mktemp("d") / "f"
    place = int(share * len(data))
    data[place] ^= bits
    path.write_bytes(data[:place] if cut else data)
    try:
        assert eqx.tree_equal(jb.load(path), jb.examples.ants())
    except jb.InputError as error:
        assert "damaged" in str(error) and str(path) in str(error)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"version": 2}, "version 2, from a newer jaxbehav"),
        ({"content": {"class": "subprocess.Popen", "fields": {}}}, "damaged"),
    ],
)
def test_newer_files_and_foreign_classes_are_refused(tmp_path, header, message):
    with zipfile.ZipFile(tmp_path / "file", "w") as archive:
        base = {"format": "jaxbehav", "version": 1, "kind": "model", "content": None}
        archive.writestr("header.json", json.dumps(base | header))
    with pytest.raises(jb.InputError, match=message):
        jb.load(tmp_path / "file")


def test_version_1_files_open_whole():
    """These files are never written again. A change that breaks them needs a migration."""
    tracks, fit = (jb.load(VERSION_1 / f"{name}.jaxbehav") for name in ("tracks", "fit"))
    rows, rates = (
        pd.read_csv(VERSION_1 / f"{name}.csv", dtype={"animal": str})
        for name in ("tracks", "rates")
    )
    pd.testing.assert_frame_equal(tracks.to_dataframe(), rows, check_dtype=False)
    pd.testing.assert_frame_equal(
        fit.rates(rates.iloc[:3, :-5]), rates, check_dtype=False, rtol=1e-7
    )
    assert jb.log_likelihood(fit.model, tracks) == pytest.approx(fit.log_likelihood)
    for name in ("ants", "bacteria", "fish"):
        assert eqx.tree_equal(jb.load(VERSION_1 / f"{name}.jaxbehav"), getattr(jb.examples, name)())


def test_every_class_that_version_1_could_hold_keeps_its_name_and_fields():
    for name, fields in json.loads((VERSION_1 / "classes.json").read_text()).items():
        kind, attributes = SAVED[name]
        assert list(attributes)[: len(fields)] == fields
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
        assert set(attributes.values()) == set(defaults)
        for added in list(attributes.values())[len(fields) :]:
            assert defaults[added] is not dataclasses.MISSING
