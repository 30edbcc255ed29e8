"""The dense likelihood where rounding or cubature spoils its matrix."""

from types import SimpleNamespace

import numpy as np

from ionocal.fitting.likelihood import dense_factor


def test_a_start_whose_cubature_is_poor_loses_instead_of_ending_the_fit():
    indefinite = np.array([[1.0, 1.01], [1.01, 1.0]])
    factor = dense_factor(indefinite, SimpleNamespace(offset=np.zeros(2, int)))
    assert np.all(np.diag(factor) > 0)
