"""The whole of the report on swimmers, from noisy positions to fish that swim again."""

import base64
import re
from xml.etree import ElementTree

import pandas as pd
import pytest

import jaxbehav as jb
from jaxbehav._cli.command import main

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--out", str(folder), "--splits", "10", "--traceback"]) == 0
    return folder


def test_it_finds_every_effect_that_the_fish_have_and_no_other(demo):
    findings = pd.read_csv(demo / "findings.csv").set_index("variable")
    true = {"speed", "wall_distance", "bearing", "relative_heading", "alignment_range"}
    # The distance acts through the alignment, which leaves it a slight effect by itself.
    assert set(findings.index[findings["claimed"]]) - {"neighbor_distance"} == true
    assert "align more with a near neighbour" in findings["sentence"]["alignment_range"]
    assert findings["sentence"][["dwell", "neighbor_speed"]].str.startswith("No clear").all()
    assert "end a burst sooner" in findings["sentence"]["speed"]
    assert "start a burst later" in findings["sentence"]["speed"]


def test_the_fitted_fish_swim_like_those_that_were_filmed(demo):
    table = pd.read_csv(demo / "resemblance.csv").set_index("statistic")
    assert len(table) == 6 and (table["distance"] < 0.3).all()
    assert table["distance_with_constant_rates"]["neighbor_distance"] > 1
    laws = pd.read_csv(demo / "motion.csv").set_index(["state", "parameter"])
    assert laws["estimate"]["passive", "friction"] == pytest.approx(2, rel=0.01)
    assert laws["estimate"]["left", "turn_rate"] == pytest.approx(15, rel=0.05)
    assert jb.load(demo / "fit.jaxbehav").model.noise.tracking["x"] == pytest.approx(0.02, rel=0.05)


def test_both_pairs_move_on_a_page_without_a_script(demo):
    page = (demo / "report.html").read_text(encoding="utf-8")
    (movie,) = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    parts = list(ElementTree.fromstring(base64.b64decode(movie)).iter())
    paths = {part.get("values") for part in parts if part.get("type") == "translate"}
    assert len(paths) == 4 and all(path.count(";") > 1000 for path in paths)
    assert "<script" not in page and not [part for part in parts if "script" in part.tag]
    assert "Skipped" not in page
