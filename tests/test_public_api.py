import graphlib
import re
import subprocess
import sys
from pathlib import Path

import grimp
import public_api

PINNED = Path(__file__).parent / "fixtures" / "public_api.txt"
REFERENCE = Path(__file__).parents[1] / "docs" / "reference"


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert list(public_api.signatures()) == PINNED.read_text("utf-8").splitlines()


def test_the_reference_has_each_public_name_once():
    pages = "\n".join(page.read_text("utf-8") for page in REFERENCE.glob("*.md"))
    listed = re.findall(r"^::: jaxbehav\.(\S+)", pages, re.MULTILINE)
    assert sorted(listed) == sorted(name for name, _ in public_api.public_objects())


def test_whatever_users_call_has_an_example():
    called = [
        pair for pair in public_api.public_objects() if public_api.is_called_by_users(pair[1])
    ]
    assert called and [name for name, item in called if ">>> " not in item.__doc__] == []


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import sys, jax; before = dict(jax.config.values); from jaxbehav import *;"
        "assert all(jax.config.values[key] == value for key, value in before.items());"
        "assert 'matplotlib.pyplot' not in sys.modules;"
        "import jaxbehav._cli.reporting; assert 'jinja2' not in sys.modules;"
        # This fails once a backend has started, as jax.distributed.initialize would.
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_no_imports_run_in_a_circle():
    graph = grimp.build_graph("jaxbehav", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jaxbehav._data.tracks") < order.index("jaxbehav._analyze")
