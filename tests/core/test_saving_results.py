import dataclasses
import inspect
import io
import json
import typing
import zipfile

import equinox as eqx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from builders import GAP, random_frames, two_states

import jaxbehav as jb
from jaxbehav._display import Result
from jaxbehav._io import saving
from jaxbehav._io.saved_classes import SAVED
from jaxbehav._io.saving import _CLASS_NAMES

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
PLOTS = {
    jb.Check: jb.plot.check,
    jb.Comparison: jb.plot.comparison,
    jb.Resemblance: jb.plot.resemblance,
}


class Relax(eqx.Module):
    rate: float

    def __call__(self, me):
        return {"x": -self.rate * me.x}


def check():
    tracks = random_frames(0, 400, 2)
    return jb.check(jb.fit(jb.Model(jb.Intercept()), tracks), tracks, along=[GAP, "animal"])


def comparison():
    models = {"constant": jb.Model(jb.Intercept()), ("x", "→"): jb.Model(jb.Tiles("x", 2))}
    return jb.compare(models, random_frames(0, 400), segment=5, splits=4, key=0, penalty=None)


def interaction_test():
    model = jb.Model(jb.Linear(GAP))
    return jb.interaction_test(model, random_frames(0, 400, 2), surrogates=19, key=0)


def motion_fit():
    x = np.outer([1.0, -2.0, 3.0, 0.5], np.exp(-0.15 * np.arange(6))).ravel()
    tracks = jb.Tracks.from_arrays(np.arange(24) * 0.1, np.tile([*"aaaaab"], 4), x=x)
    return jb.fit_motion(two_states(jb.Intercept(0.0), motion={"a": Relax(1.0)}), tracks)


def resemblance():
    return jb.resemblance(random_frames(0, 100, 2), random_frames(1, 100, 2))


def reloaded(item, folder):
    jb.save(folder / "file", item)
    return jb.load(folder / "file", functions={"gap": GAP, "motion.a": Relax(0.0)})


def with_table(table):
    return jb.InteractionTest(0.5, 1.0, np.arange(3.0), table, "shifts", ())


def assert_same_table(found, expected):
    pd.testing.assert_frame_equal(
        found, expected, check_exact=True, check_index_type=True, check_column_type=True
    )


def assert_same(found, expected):
    if isinstance(expected, pd.DataFrame):
        assert_same_table(found, expected)
    elif isinstance(expected, float):
        np.testing.assert_equal(found, expected)
    else:
        assert eqx.tree_equal(found, expected)


def pixels(result):
    figure, buffer = PLOTS[type(result)](result).figure, io.BytesIO()
    figure.savefig(buffer, format="raw", dpi=40)
    plt.close(figure)
    return buffer.getvalue()


@pytest.mark.parametrize("make", [check, comparison, interaction_test, motion_fit, resemblance])
def test_a_result_prints_plots_and_answers_like_the_original(tmp_path, make):
    result = make()
    loaded = reloaded(result, tmp_path)
    assert type(loaded) is type(result)
    assert repr(loaded) == repr(result) and loaded._repr_html_() == result._repr_html_()
    for field in dataclasses.fields(result):
        assert_same(getattr(loaded, field.name), getattr(result, field.name))
    if type(result) in PLOTS:
        assert pixels(loaded) == pixels(result)
    if isinstance(result, jb.Comparison):
        assert_same_table(loaded.differences(("x", "→")), result.differences(("x", "→")))


@pytest.mark.parametrize("errors", [{}, {"reversal_rate_se": 0.1, "angular_speed_se": np.inf}])
def test_a_tumble_comes_back_equal(tmp_path, errors):
    tumble = jb.Tumble(2.0, 3.0, state="spin", variable="angle", **errors)
    loaded = reloaded(tumble, tmp_path)
    assert loaded == tumble and repr(loaded) == repr(tumble)


def test_a_result_asks_for_the_functions_that_it_holds(tmp_path):
    model = two_states(jb.Linear(GAP, coef=0.3), motion={"a": Relax(1.0)})
    jb.save(tmp_path / "file", jb.MotionFit(model, pd.DataFrame(), True, ()))
    with pytest.raises(jb.InputError, match=r"functions=\{'gap': \.\.\., 'motion.a': \.\.\.\}"):
        jb.load(tmp_path / "file")


MIXED = pd.DataFrame(
    {
        "small": np.array([1, 2, 255], np.uint8),
        "large": [2**62 + 1, 0, -1],
        "single": np.array([0.1, np.nan, -np.inf], np.float32),
        "flag": [True, False, True],
        "text": ["NA", np.nan, " é→\0"],
        "objects": pd.Series([None, np.nan, ("a", 1)], dtype=object),
    }
)
TABLES = {
    "types": MIXED,
    "no rows": MIXED[:0],
    "no columns": MIXED[[]],
    "stepped rows": MIXED[::-2],
    "named text index": MIXED.set_index("text"),
    "repeated labels": MIXED.iloc[[2, 2, 0], [0, 0, 4]].rename_axis(columns="what"),
    "numbered columns": pd.DataFrame(np.eye(2)),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_keeps_its_types_labels_and_text(tmp_path, name):
    assert_same_table(reloaded(with_table(TABLES[name]), tmp_path).table, TABLES[name])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (MIXED.set_index(["small", "flag"]), "reset_index"),
        (MIXED.astype({"text": "category"}), "'text' has the type category"),
        (pd.DataFrame({"a": [{1, 2}]}), "A set of your own cannot be saved"),
    ],
)
def test_a_table_that_would_not_come_back_is_refused(tmp_path, table, message):
    with pytest.raises(jb.InputError, match=message):
        jb.save(tmp_path / "file", with_table(table))
    assert not list(tmp_path.iterdir())


def pickled_array():
    buffer = io.BytesIO()
    np.save(buffer, np.array([1, None]), allow_pickle=True)
    return buffer.getvalue()


DAMAGE = {
    "field missing": lambda fields, files: fields.pop("p_value"),
    "column missing": lambda fields, files: fields["table"]["table"][2].pop(),
    "column short": lambda fields, files: fields["table"]["table"][2][-1][1].pop(),
    "unknown form": lambda fields, files: fields["table"]["table"][2][0].__setitem__(0, "code"),
    "array missing": lambda fields, files: files.pop("arrays/1.npy"),
    "array pickled": lambda fields, files: files.update({"arrays/0.npy": pickled_array()}),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_result_gives_a_clear_error(tmp_path, name):
    path = tmp_path / "file"
    jb.save(path, with_table(MIXED))
    with zipfile.ZipFile(path) as archive:
        files = {member: archive.read(member) for member in archive.namelist()}
    header = json.loads(files["header.json"])
    DAMAGE[name](header["content"]["fields"], files)
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in (files | {"header.json": json.dumps(header)}).items():
            archive.writestr(member, content)
    with pytest.raises(jb.InputError, match="file is damaged"):
        jb.load(path)


def test_a_built_in_class_without_a_row_fails_at_the_save(tmp_path, monkeypatch):
    monkeypatch.delitem(_CLASS_NAMES, jb.laws.Coast)
    with pytest.raises(jb.InputError, match="laws.Coast cannot be saved: it has no row"):
        jb.save(tmp_path / "file", jb.examples.fish())
    assert not list(tmp_path.iterdir())


def test_every_public_class_has_a_row_and_every_result_can_be_saved():
    public = {
        kind
        for module in (jb, jb.laws, jb.covariates)
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if kind.__module__.startswith("jaxbehav") and not name.startswith("_")
        if (module is jb or kind.__module__ == module.__name__) and not issubclass(kind, Exception)
    }
    # Tracks have a layout of their own, and prepared rows are only a copy of tracks on the device.
    # An analysis is saved as its report, which holds the fit.
    public -= {jb.Analysis}
    assert public - {saved.kind for saved in SAVED.values()} == {jb.Tracks, jb.Prepared}
    # Terms, covariates, laws and arenas are modules, and are saved as parts of a model.
    results = {k for k in public if issubclass(k, Result) or not issubclass(k, eqx.Module)}
    assert results | {jb.Model} == {*saving._KINDS, jb.Tracks} == {*typing.get_args(saving.Savable)}


def test_each_row_has_every_field_of_its_class():
    for name, (kind, attributes) in SAVED.items():
        fields = getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)]
        assert sorted(attributes.values()) == sorted(fields), name
