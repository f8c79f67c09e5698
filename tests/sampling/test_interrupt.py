"""Ctrl-C keeps the draws so far."""

import os
import signal

import pytest

import spatialdp as sdp
from cases import plain_clusters, quick
from spatialdp.sampling.pymc.steps import Gibbs
from spatialdp.sampling.runtime.run import Run


@pytest.fixture(autouse=True)
def _ctrl_c_is_heard():
    """A shell starts its background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def interrupt_at(monkeypatch, owner, name, call):
    original, calls = getattr(owner, name), []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == call:
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)


@pytest.mark.parametrize("cores", [1, 2])
def test_the_draws_so_far_are_kept(grid, monkeypatch, cores):
    monkeypatch.setattr(Run, "_leg", lambda *arguments: 5)
    interrupt_at(monkeypatch, Run, "_add", 19)
    with pytest.warns(sdp.FitWarning) as caught:
        fit = quick(
            plain_clusters("y ~ x", grid),
            False,
            draws=5000,
            tune=10,
            chains=4,
            cores=cores,
        )
    assert any("interrupted" in str(warning.message) for warning in caught)
    assert fit._posterior.chains == 4
    assert fit._posterior.length in (5, 10)
    assert "interrupted" in str(fit.summary())


def test_stopping_during_tuning_says_that_nothing_is_kept(grid, monkeypatch):
    interrupt_at(monkeypatch, Gibbs, "step", 5)
    with pytest.raises(KeyboardInterrupt, match="no draws"):
        quick(plain_clusters("y ~ x", grid))
