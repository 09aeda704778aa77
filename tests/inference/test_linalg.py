"""The whitener that works on halves, against LAPACK's."""

import numpy as np
import pytest

from crugp.inference.linalg import inverse_factor


@pytest.mark.parametrize("size", [1, 63, 64, 301])
@pytest.mark.parametrize("nugget", [0.1, 1e-5, 1e-10])
def test_the_inverse_factor_whitens_as_well_as_lapack_does(size, nugget):
    x = np.linspace(0, 3, size)
    matrix = np.exp(-((x[:, None] - x) ** 2)) + nugget * np.eye(size)
    ours = inverse_factor(matrix.copy())
    plain = np.linalg.inv(np.linalg.cholesky(matrix))
    misses = [np.abs(w @ matrix @ w.T - np.eye(size)).max() for w in (ours, plain)]
    assert misses[0] < max(10 * misses[1], 1e-8)
    assert not np.triu(ours, 1).any()


def test_a_matrix_that_is_not_positive_definite_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        inverse_factor(np.diag(np.append(np.ones(199), -1.0)))
