import gc
import os
from pathlib import Path

import hypothesis
import jax
import matplotlib
import pytest

# Most of a test's time goes to tracing and compiling programs that then run for an instant.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1",
)
gc.set_threshold(50_000, 20, 100)
matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("JAXBEHAV_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public recordings: set JAXBEHAV_DATA to their folder")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles something."""
    seen = []

    def listener(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)
