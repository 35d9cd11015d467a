import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from jaxbehav._model import bases


@given(st.lists(st.floats(0.01, 10), min_size=1, max_size=12), st.floats(0, 1))
def test_the_pieces_are_scipys_splines(widths, share):
    knots = np.cumsum([-3.0, *widths])
    points = np.minimum(knots[:-1] + share * np.diff(knots), knots[-1])
    expected = BSpline.design_matrix(points, np.pad(knots, 3, "edge"), 3).toarray()
    found = np.einsum("spi,p->is", bases.pieces(knots, False), share ** np.arange(4))
    for interval, heights in enumerate(found):
        np.testing.assert_allclose(heights, expected[interval, interval : interval + 4], atol=1e-9)
