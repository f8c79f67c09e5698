import itertools

import pytest

from spatialdp import _progress


@pytest.mark.parametrize(
    ("terminal", "seconds", "shown"), [("1", 1, True), ("1", 0.01, False), ("0", 1, False)]
)
def test_only_a_long_summary_in_a_terminal_shows_a_bar(
    monkeypatch, capsys, terminal, seconds, shown
):
    ticks = itertools.count(step=seconds)
    monkeypatch.setattr(_progress, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    monkeypatch.setenv("TTY_COMPATIBLE", terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert list(_progress.tracked(range(9), "Summarising")) == list(range(9))
    text = capsys.readouterr().err
    assert ("Summarising" in text and " left" in text) == shown
