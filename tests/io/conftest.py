import warnings

import pandas as pd
import pytest

import jaxbehav as jb
from jaxbehav import JaxbehavWarning


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, exactly as given, and return its path."""

    def writer(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return writer


@pytest.fixture(autouse=True)
def _warnings_are_checked_where_they_matter():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxbehavWarning)
        yield


@pytest.fixture
def read(write):
    def reader(columns_of_file, **arguments):
        return jb.read_tracks(write(pd.DataFrame(columns_of_file).to_csv(index=False)), **arguments)

    return reader
