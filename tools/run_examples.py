"""Run the example in each public docstring, and compare what it prints.

python tools/run_examples.py [name ...]. A method's example goes on from that of its class.
"""

import contextlib
import doctest
import inspect
import os
import sys
import tempfile
from typing import Any

import matplotlib
from public_api import members_of, public_objects

import jaxbehav as jb


def examples_of(item: Any) -> str:
    methods = [value for _, value in members_of(item) if callable(value)]
    return "\n\n".join(inspect.cleandoc(each.__doc__ or "") for each in (item, *methods))


def run(name: str, text: str, runner: doctest.DocTestRunner) -> None:
    from matplotlib import pyplot

    if "jb.datasets." in text and not os.environ.get("JAXBEHAV_DATA"):
        print(f"{name}: skipped, as it needs JAXBEHAV_DATA")
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runner.run(doctest.DocTestParser().get_doctest(text, {"jb": jb}, name, None, 0))
    pyplot.close("all")


if __name__ == "__main__":
    matplotlib.use("Agg")
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for name, item in public_objects():
        if name in sys.argv[1:] or not sys.argv[1:]:
            run(name, examples_of(item), runner)
    print(f"docstrings: {runner.tries} lines ran, and {runner.failures} failed")
    sys.exit(bool(runner.failures))
