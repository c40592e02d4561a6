import numba
import numpy as np

from offbeat_plugins.kernels.lanes import LANES, exp, load, log, store


@numba.njit
def apply(values, take_log):
    out = np.empty_like(values)
    for row in range(len(values)):
        store(out, row, log(load(values, row)) if take_log else exp(load(values, row)))
    return out


def test_exp_matches_numpy():
    x = np.linspace(-60, 88, 5000 * LANES, dtype=np.float32).reshape(-1, LANES)
    np.testing.assert_allclose(apply(x, False), np.exp(x.astype(np.float64)), rtol=3e-7)


def test_exp_of_minus_infinity_is_tiny_and_no_denormal():
    result = apply(np.full((1, LANES), -np.inf, np.float32), False)
    assert (result > np.finfo(np.float32).tiny).all()
    assert (result < 1e-26).all()


def test_log_matches_numpy():
    x = np.geomspace(1e-37, 1e37, 5000 * LANES, dtype=np.float32).reshape(-1, LANES)
    np.testing.assert_allclose(apply(x, True), np.log(x.astype(np.float64)), rtol=3e-7, atol=1e-7)
