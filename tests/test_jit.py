"""The cache of compiled code is void after a change to what it holds, and after no other."""

import importlib
import sys

import numba
import pytest

from spatialdp import _jit

SOURCES = {
    "parts": """
from typing import NamedTuple
import numpy as np
from spatialdp._jit import inlined, method

STEP, LIMIT, TABLE, UNUSED = 1, 100, np.array([10, 20]), 0

class Pair(NamedTuple):
    a: int
    b: float

    @method
    def nothing(self):
        return 0 * self.b

@inlined
def helper(x):
    return x + STEP + TABLE[0]

def plain():
    return "old"
""",
    "kernel": '''
from spatialdp._jit import compiled_in_place
from spatialdp.trial import parts
from spatialdp.trial.parts import helper

@compiled_in_place
def kernel(pair):
    """Old words."""
    return min(helper(pair.a), parts.LIMIT) + int(pair.nothing())
''',
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports the two modules afresh, after an edit; gives the result, and whether it compiled."""
    monkeypatch.setattr(_jit, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys.modules["spatialdp"], "__path__", [str(tmp_path)])
    (tmp_path / "trial").mkdir()

    def run(old="", new=""):
        for name, source in SOURCES.items():
            (tmp_path / "trial" / f"{name}.py").write_text(source.replace(old, new))
        importlib.invalidate_caches()
        try:
            module = importlib.import_module("spatialdp.trial.kernel")
            (pair,) = (kind for kind in vars(module.parts).values() if hasattr(kind, "_fields"))
            return module.kernel(pair(1, 2.0)), bool(module.kernel.stats.cache_misses)
        finally:
            for name in "", ".parts", ".kernel":
                del sys.modules[f"spatialdp.trial{name}"]

    assert run() == (12, True)
    return run


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("x + STEP", "x - STEP", 10),
        ("= 1, 100", "= 2, 100", 13),
        ("= 1, 100", "= 1, 5", 5),
        ("[10, 20]", "[30, 20]", 32),
        ("a: int\n    b: float", "b: int\n    a: float", 13),
        ("0 * self.b", "3 * self.b", 18),
        ("Pair", "Renamed", 12),
    ],
)
def test_a_change_to_what_a_function_uses_compiles_it_again(run, old, new, expected):
    assert run(old, new) == (expected, True)
    assert run(old, new) == (expected, False)


@pytest.mark.parametrize(
    ("old", "new"),
    [('"old"', '"new"'), ("Old words", "New"), ("20]), 0", "20]), 1"), ("\n@", "\n# Why.\n\n@")],
)
def test_no_other_change_does(run, old, new):
    assert run(old, new) == (12, False)


def test_only_compiling_is_announced(run):
    calls = []
    with _jit.before_compiling(lambda: calls.append("told")):
        run()
        assert not calls
        run("x + STEP", "x - STEP"), run()
    assert calls == ["told"]


def test_a_damaged_file_is_compiled_again(run, tmp_path):
    for path in tmp_path.glob("*.nbc"):
        path.write_bytes(path.read_bytes()[:500])
    assert run() == (12, True)


def test_code_compiles_where_no_folder_can_be_written(tmp_path, monkeypatch):
    (blocked := tmp_path / "a file").touch()
    monkeypatch.setattr(_jit, "ROOT", blocked)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(blocked))
    monkeypatch.setattr(_jit.pooch, "os_cache", lambda name: blocked)
    monkeypatch.setattr(_jit, "_cache_folder", _jit._cache_folder.__wrapped__)
    assert _jit._cache_folder() is None
    assert _jit.compiled_in_place(lambda x: 2 * x)(4) == 8
