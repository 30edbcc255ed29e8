"""The dense likelihood where rounding or cubature spoils its matrix."""

from types import SimpleNamespace

import numpy as np

from ionocal.fitting.likelihood import OFFSET_VARIANCE_MTECU2, dense_factor


def test_a_start_whose_cubature_is_poor_loses_instead_of_ending_the_fit():
    indefinite = np.array([[1.0, 1.01], [1.01, 1.0]])
    factor = dense_factor(indefinite, SimpleNamespace(offset=np.zeros(2, int)))
    added = np.tril(factor) @ np.tril(factor).T - OFFSET_VARIANCE_MTECU2 - indefinite
    np.testing.assert_allclose(added, added[0, 0] * np.eye(2), atol=1e-4)
    assert 0.01 < added[0, 0] < 0.2  # enough to make it definite, and not much more
