"""The command's analysis of some arguments, without its report."""

from unittest import mock

import jaxbehav as jb
from jaxbehav._analysis.findings import findings_of
from jaxbehav._cli import arguments, loading, reporting
from jaxbehav._report import page


def _parsed(argv):
    return arguments.parser().parse_args(["analyze", *map(str, argv), "--out", "unused"])


def read(*argv):
    return loading.loaded_from(_parsed(argv))


def analysed(*argv):
    return reporting._analysis_of(_parsed(argv))[0]


def prepared(*argv):
    """The study, of which no question is asked."""
    with mock.patch("jaxbehav._analyze.claims_of"):
        return analysed(*argv)._study


def claims_for(*argv):
    return analysed(*argv)._claims


def findings(*argv):
    return {finding.variable: finding for finding in findings_of(claims_for(*argv))}


def provenance(**fields):
    return page.Provenance(jb.Tracks.from_arrays([0, 1], ["a", "b"]), **fields)


def empty_page(files):
    return page.document("", [], files, provenance())
