import subprocess
import sys
from pathlib import Path

import api_reference

PINNED = Path(__file__).parent / "fixtures" / "public_api.txt"


def test_the_public_names_and_signatures_are_the_pinned_ones():
    found = [
        line for call, _, members in api_reference.entries() for line in (call, *dict(members))
    ]
    assert found == PINNED.read_text("utf-8").splitlines()


def test_the_reference_page_is_current():
    assert api_reference.PAGE.read_text("utf-8") == api_reference.page()


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import sys, jax; before = dict(jax.config.values); from jaxbehav import *;"
        "assert all(jax.config.values[key] == value for key, value in before.items());"
        "assert 'matplotlib.pyplot' not in sys.modules;"
        "import jaxbehav._app.reporting; assert 'jinja2' not in sys.modules;"
        # This fails once a backend has started, as jax.distributed.initialize would.
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
