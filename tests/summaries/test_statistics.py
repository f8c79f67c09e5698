import arviz as az
import numpy as np
import pytest
from scipy import signal, stats

import spatialdp as sdp
from spatialdp.summaries.convergence import convergence
from spatialdp.summaries.intervals import describe


def test_convergence_matches_arviz():
    noise = np.random.default_rng(0).normal(size=(4, 501))
    sticky = signal.lfilter([1], [1, -0.9], noise)
    cases = [noise, sticky, signal.lfilter([1], [1, 0.5], noise), np.round(sticky / 3)]
    cases += [noise + np.arange(4)[:, None], noise * np.arange(1, 5)[:, None]]
    r_hat, ess = convergence(np.array(cases))
    np.testing.assert_allclose(r_hat, [float(az.rhat(case)) for case in cases], rtol=1e-4)
    np.testing.assert_allclose(ess, [float(az.ess(case)) for case in cases], rtol=5e-3)


def test_constant_and_stuck_chains():
    r_hat, ess = convergence(np.array([np.ones((2, 50)), np.ones((2, 50)) * [[1], [2]]]))
    assert (r_hat[0], ess[0]) == (1, 100)
    assert r_hat[1] > 10


def test_the_interval_is_the_shortest():
    mean, sd, lower, upper = describe(stats.expon.ppf((np.arange(10_000) + 0.5) / 10_000), 0.95)
    assert (mean, sd, lower, upper) == pytest.approx((1, 1, 0, -np.log(0.05)), abs=0.002)


def test_lpml_is_the_sum_of_log_harmonic_means():
    density = np.random.default_rng(0).random((2, 30, 7))
    expected = np.log(stats.hmean(density.reshape(60, 7))).sum()
    assert sdp.lpml(np.log(density)) == pytest.approx(expected)
    assert sdp.lpml(np.log(density) - 1000) == pytest.approx(expected - 7000)
