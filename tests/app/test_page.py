import html
import re

import pandas as pd
import pytest

from jaxbehav._app import exhibits, page
from jaxbehav._app.attempts import Skipped


@pytest.mark.parametrize("name", ["<script>", "a &amp; b", "{{ 7 * 7 }}", "{% if %}", '" onload="'])
def test_a_users_text_stays_text_in_every_part_of_the_page(name):
    breakdown = {
        "heading": name,
        "diagrams": exhibits.Picture("", 1, name),
        "shares": exhibits.table(pd.DataFrame({name: [name]})),
    }
    sections = [
        page.section("Findings", "claims", groups={"A": [name]}, stressed="A", replicates=name),
        page.section("Time budget", "time_budget", breakdowns=[breakdown], hidden=False),
        page.section("Closed loop", "skipped", result=Skipped(name)),
        page.section("Notes", "notes", notes=[name]),
        page.section("Files", "files", contents={}, version="0", command=name),
    ]
    source = page.document(name, name, sections, {}, preface=name).decode()
    assert "<script" not in source and ' onload="' not in source
    assert html.unescape(re.findall('alt="([^"]*)"', source)[0]) == name
    # The title twice, the summary, the preface, and nine places in the sections.
    assert html.unescape(re.sub(r"<[^>]*>", "", source)).count(name) == 13


def test_the_style_sheet_is_in_the_page_and_keeps_options_whole():
    source = page.document("", "Give --min-gain.", [], {}).decode()
    assert 'Give <span class="option">--min-gain</span>.' in source
    assert re.search(r"<style>.*\.option \{ white-space: nowrap; \}.*</style>", source, re.DOTALL)
