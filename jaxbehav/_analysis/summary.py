"""The findings and the cautions under their headings, for a notebook, a terminal and the page."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

from .cautions import cautions, first_cautions
from .claims import Claims
from .evidence import Evidence
from .findings import findings_of
from .methods import size_of
from .study import Study
from .wording import joined

SUPPORT = "What the data support"
_FIRST, _STATES, _BEAR_IN_MIND, _NO_FINDINGS = "First", "The states", "Bear in mind", "No findings"


class Summary(NamedTuple):
    headline: str
    groups: dict[str, list[str]]

    @property
    def cautions(self) -> list[str]:
        """All the sentences but those on single variables."""
        headings = (_NO_FINDINGS, _FIRST, _STATES, _BEAR_IN_MIND)
        return [sentence for heading in headings for sentence in self.groups.get(heading, ())]

    def reworded(self, reword: Callable[[str], str]) -> "Summary":
        groups = {heading: list(map(reword, group)) for heading, group in self.groups.items()}
        return Summary(self.headline, groups)

    def as_text(self) -> str:
        lines = [self.headline]
        for heading, sentences in self.groups.items():
            lines += ["", f"{heading}:"]
            lines += [
                textwrap.fill(f"- {sentence}", 100, subsequent_indent="  ", break_on_hyphens=False)
                for sentence in sentences
            ]
        return "\n".join(lines)


def summary_of(claims: Claims, evidence: Evidence | None = None, warnings: int = 0) -> Summary:
    """`warnings` is the number of those that reading the data gave."""
    study, findings = claims.study, findings_of(claims)
    headline = (
        f"{size_of(study)}, with {sum(claims.switches.values()):,} switches "
        f"{'of the focal animals ' if study.has_focal_animals else ''}between the "
        f"{'inferred ' if study.is_hidden else ''}states {joined(study.tracks.states)}."
    )
    nothing = "No variable could be tested."
    if any(finding.tested for finding in findings):
        nothing = "No variable was shown to affect the switches."
    groups = {
        _FIRST: first_cautions(claims),
        _STATES: [study.labeling] if study.step_states else [],
        SUPPORT: [f.sentence for f in findings if f.claimed] or [nothing],
        "What they do not": [f.sentence for f in findings if f.tested and not f.claimed],
        "What they cannot tell": [f.sentence for f in findings if not f.tested],
        _BEAR_IN_MIND: list(cautions(claims, evidence, warnings)),
    }
    return Summary(headline, {heading: group for heading, group in groups.items() if group})


def summary_without_states(study: Study) -> Summary:
    why = (
        "The tracks have no labels, so hidden states were looked for in the steps and turns. "
        f"{study.labeling} So no question was asked. Add labels with jb.attach_labels, or as a "
        "column of states. To go on all the same, give states=2, or states='bursts' for swimmers "
        "that kick and glide."
    )
    return Summary(f"{size_of(study)}.", {_NO_FINDINGS: [why]})
