import html
import re

import pandas as pd
import pytest
from command import provenance

from jaxbehav._analysis.attempts import Skipped
from jaxbehav._report import page
from jaxbehav._report.page import Picture, table


@pytest.mark.parametrize("name", ["<script>", "a &amp; b", "{{ 7 * 7 }}", "{% if %}", '" onload="'])
def test_a_users_text_stays_text_in_every_part_of_the_page(name):
    breakdown = {
        "heading": name,
        "diagrams": Picture("", 1, name),
        "shares": table(pd.DataFrame({name: [name]})),
    }
    sections = [
        page.Section(
            "Findings", "findings", dict(groups={"A": [name]}, stressed="A", replicates=name)
        ),
        page.Section("Time budget", "time_budget", dict(breakdowns=[breakdown], hidden=False)),
        page.Section("Closed loop", "skipped", dict(result=Skipped(name))),
        page.Section("Notes", "notes", dict(notes=[name])),
        page.Section("Files", "files", dict(contents={}, version="0", command=name)),
    ]
    source = page.document(name, sections, {}, provenance(title=name, preface=name)).decode()
    assert "<script" not in source and ' onload="' not in source
    assert html.unescape(re.findall('alt="([^"]*)"', source)[0]) == name
    # The title twice, the summary, the preface, and nine places in the sections.
    assert html.unescape(re.sub(r"<[^>]*>", "", source)).count(name) == 13


def test_the_style_sheet_is_in_the_page_and_keeps_options_whole():
    source = page.document("Give --min-gain.", [], {}, provenance()).decode()
    assert 'Give <span class="option">--min-gain</span>.' in source
    assert re.search(r"<style>.*\.option \{ white-space: nowrap; \}.*</style>", source, re.DOTALL)
