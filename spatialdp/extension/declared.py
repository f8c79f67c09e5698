"""An extension as the sampler and the results use it, and what a saved fit keeps of it."""

import hashlib
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn

from spatialdp._density import quiet_compilation
from spatialdp._types import Array, Generator, Point
from spatialdp.errors import InputError
from spatialdp.extension.statement import TERM, check_finite, declare_term, shape_of
from spatialdp.inputs.locations import has_geometry

_FIX = "Fix its levels and constants outside the function."
_PROBES = 4


class Extension:
    """It holds no code, so it can work nothing out."""

    def __init__(self, variables: list[str], signature: str) -> None:
        self.variables, self.signature = variables, signature

    def declared(self) -> "DeclaredExtension":
        raise InputError(
            "This fit had extend=, and a saved fit keeps its draws but no code. So it cannot "
            "predict, sample or give its PyMC model. Declare the model again, and pass the saved "
            "file to its fit() as checkpoint=: that takes the draws up."
        )


class DeclaredExtension(Extension):
    """`function` gets the `table` of the rows in use, inside an open PyMC model."""

    def __init__(self, function: Callable[..., Any], table: pd.DataFrame, sites: int) -> None:
        if not callable(function):
            raise InputError(
                "extend must be a function that takes the data, declares PyMC variables and "
                f"returns a term for each row, not {function!r:.40}."
            )
        self.function, self.table, self._sites = function, table, sites
        with self._empty_model(table) as model:
            declare_term(function, table)
        self._probed = _probe(model, table.index)
        named = [v.name for v in (*model.free_RVs, *model.deterministics) if v.name != TERM]
        self.keys = [variable.name for variable in model.value_vars]
        """The names of its variables' unconstrained values."""
        self.size = sum(math.prod(shape_of(model[name])) for name in named)
        content = repr(self.keys).encode() + self._probed.astype(np.float32).tobytes()
        super().__init__(named, hashlib.sha256(content).hexdigest())
        self._model = model

    def __getstate__(self) -> dict[str, Any]:
        """A worker compiles for itself, and may be unable to import the function."""
        plain = {k: v for k, v in vars(self).items() if k not in ("_model", "_term", "_report")}
        return plain | {"function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=cloudpickle.loads(state["function"]))

    def declared(self) -> "DeclaredExtension":
        return self

    def declare(self) -> Any:
        """Add the variables to the open, empty PyMC model. Returns the term in the user's units."""
        term = declare_term(self.function, self.table)
        again = _probe(pm.modelcontext(None), self.table.index)
        if again.shape != self._probed.shape or not np.allclose(again, self._probed, atol=0):
            raise InputError(
                "extend= no longer gives the model that it gave at first. It is called more than "
                "once, so it must draw nothing at random, and read no variable that has since "
                "changed, such as a loop's. Bind those with functools.partial."
            )
        return term

    def alone(self) -> pm.Model:
        """A new PyMC model of these variables and no others."""
        with self._empty_model(self.table) as model:
            self.declare()
        return model

    def start(self, rng: Generator) -> Point:
        return _starts(self._model, [int(rng.integers(2**31))])[0][0]

    def term(self, point: Point) -> Array:
        return self._term(*(point[key] for key in self.keys))[0]

    def report(self, point: Point) -> Point:
        """Its variables on their own scales, and the term."""
        values = self._report(*(point[key] for key in self.keys))
        return dict(zip([*self.variables, TERM], map(np.array, values), strict=True))

    def widened(self, new: pd.DataFrame) -> pm.Model:
        """The model of the fitted rows and then some new ones, which must need no new variables."""
        both = _stacked(self.table, new)
        with self._empty_model(both) as model:
            declare_term(self.function, both)
        if list(map(shape_of, model.free_RVs)) != list(map(shape_of, self._model.free_RVs)):
            raise InputError(
                "Cannot predict: with the new rows, the variables of extend= change their shapes. "
                f"Those rows have a new level, or it has a variable for each row. {_FIX}"
            )
        _probe(model, both.index)
        return model

    def forecast(self, new: pd.DataFrame, posterior: Mapping[str, Array], draws: Array) -> Array:
        """New rows × draws of the term.

        Unless the function still gives the fitted rows their stored term, it has coded or scaled
        something differently, and is refused.
        """
        model, found = self.widened(new), np.empty((len(new), len(draws)))
        with quiet_compilation():
            term = pytensor.function(model.free_RVs, model[TERM], on_unused_input="ignore")
        for column, draw in zip(found.T, draws, strict=True):
            values = term(*(posterior[variable.name][draw] for variable in model.free_RVs))
            (old, column[:]), stored = np.split(values, [len(self.table)]), posterior[TERM][draw]
            if not np.allclose(old, stored, rtol=0, atol=1e-6 * np.abs(stored).max()):
                raise InputError(
                    "Cannot predict: with the new rows, extend= gives the fitted rows another "
                    f"term, as when it centres a column or numbers its levels. {_FIX}"
                )
        check_finite(found, new.index)
        return found

    def _empty_model(self, table: pd.DataFrame) -> pm.Model:
        return pm.Model(model=None, coords={"row": range(len(table)), "site": range(self._sites)})

    @cached_property
    def _model(self) -> pm.Model:
        return self.alone()

    @cached_property
    def _term(self) -> Callable[..., list[Array]]:
        return _compile(self._model, [self._model[TERM]])

    @cached_property
    def _report(self) -> Callable[..., list[Array]]:
        return _compile(self._model, [self._model[name] for name in (*self.variables, TERM)])


def _compile(model: pm.Model, outputs: list[Any], **options: Any) -> Callable[..., list[Array]]:
    graphs = model.replace_rvs_by_values(outputs)
    with quiet_compilation():
        return pm.pytensorf.compile(model.value_vars, graphs, on_unused_input="ignore", **options)


def _starts(model: pm.Model, seeds: list[int]) -> list[tuple[Point, Array]]:
    """Points, each with its term and then its log prior.

    They are PyMC's own start, jittered or for discrete variables drawn, if that has a density.
    """
    discrete = {v: "prior" for v in model.free_RVs if not v.dtype.startswith("float")}
    jittered = set(model.free_RVs) - discrete.keys()
    dispersed = make_initial_point_fn(model=model, overrides=discrete, jitter_rvs=jittered)
    plain = make_initial_point_fn(model=model, jitter_rvs=set())
    evaluate, found = _compile(model, [model[TERM], model.logp()], mode="FAST_COMPILE"), []
    for seed in seeds:
        for make in dispersed, plain:
            point = {key: np.array(value) for key, value in make(seed).items()}
            values = np.append(*evaluate(*(point[v.name] for v in model.value_vars)))
            if np.isfinite(values).all():
                break
        found.append((point, values))
    return found


def _probe(model: pm.Model, index: pd.Index) -> Array:
    """What an extension gives at a few fixed points, which tells it from another."""
    try:
        found = np.column_stack([values for _, values in _starts(model, list(range(_PROBES)))])
    except IndexError as error:
        raise InputError(
            f"extend= looks past the end of a variable ({str(error).splitlines()[0]}), as when a "
            "row has a new level. Give the variable an element for every level."
        ) from None
    check_finite(found[:-1], index)
    if not np.isfinite(found[-1]).all():
        raise InputError(
            "The variables of extend= have no density where PyMC starts them. Check their "
            "parameters, or give them initval=."
        )
    return found


def _stacked(fitted: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The columns that both have, with the fitted rows' CRS and order of levels."""
    if has_geometry(fitted) and has_geometry(new):
        shapes = new.geometry.to_crs(fitted.crs) if fitted.crs and new.crs else new.geometry
        shapes = shapes.set_crs(fitted.crs, allow_override=True)
        new = pd.DataFrame(new).assign(**{fitted.geometry.name: shapes.array})
    shared = [name for name in fitted if name in new]
    both = pd.concat([fitted[shared], new[shared]])
    for name, dtype in fitted[shared].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            levels = dtype.categories.append(pd.Index(new[name].dropna().astype(object))).unique()
            both[name] = pd.Categorical(both[name], levels, dtype.ordered)
    return both
