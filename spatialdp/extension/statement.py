"""Call the user's function inside a PyMC model, and refuse what could not be sampled rightly."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from spatialdp._types import Array
from spatialdp.errors import InputError, listing

TERM = "extension"
"""The term's name in the PyMC model and in `idata`."""

_OUR_NAMES = """extension y x beta beta_local labels weights sticks masses n_clusters n_components
alpha sigma_y sigma_w phi nu tails dispersion noise_beta scatter cohesion extra_components T below
chi_square term_state inclusion_rate variation_rate w_marginal log_likelihood diverging energy
tree_size step_size_bar mean_tree_accept chain draw row site term component stick pair
clustered_term shared_term other_term noise_term formula_term working_term"""
"""Results go by these, so they are refused even in a model that lacks them."""


def declare_term(function: Callable[..., Any], table: pd.DataFrame) -> Any:
    """Add the function's variables to the open PyMC model, which must have no others yet."""
    model = pm.modelcontext(None)
    ours = set(model.coords)
    try:
        term = function(table.copy())
    except (KeyError, AttributeError) as error:
        raise InputError(
            f"extend= failed with {error!r}. The data and any new rows need every column that it "
            "reads, and it cannot read the model's other variables."
        ) from error
    _check_term(model, term, table.index)
    names, reserved = [*model.named_vars, *model.coords.keys() - ours], _OUR_NAMES.split()
    if taken := [n for n in names if n in reserved or n.endswith(("_scaled", "_precision"))]:
        raise InputError(f"extend= names {listing(taken)}, as the model does. Rename that.")
    for variable in (*model.free_RVs, *model.deterministics):
        _name_dimensions(model, variable)
    _check_storable(model)
    return pm.Deterministic(TERM, term.astype("float64") + np.zeros(len(table)), dims="row")


def shape_of(variable: Any) -> list[int]:
    return variable.shape.eval(mode="FAST_COMPILE").tolist()


def check_finite(terms: Array, index: pd.Index) -> None:
    """`terms` is rows × draws."""
    if (wrong := ~np.isfinite(terms).all(axis=1)).any():
        raise InputError(
            f"The term of extend= is missing or infinite in rows {listing(index[wrong])}. "
            "Fill in the columns that it reads, or leave those rows out."
        )


def _check_term(model: pm.Model, term: Any, index: pd.Index) -> None:
    if not isinstance(term, pt.TensorVariable) or term.ndim > 1:
        raise InputError(
            "extend= must return a PyMC expression with one number for each row, such as "
            f"u[codes], not {type(term).__name__} with {getattr(term, 'ndim', 0)} dimensions."
        )
    if not model.free_RVs or pm.pytensorf.rvs_in_graph(model.replace_rvs_by_values([term])):
        raise InputError(
            "The term of extend= has no variable, or one that the function did not declare. "
            "Declare each inside it, as in pm.Normal('u', 0, 1): with a name, and without .dist."
        )
    if term.ndim and (size := shape_of(term)[0]) != len(index):
        raise InputError(
            f"extend= returned {size:,} numbers for {len(index):,} rows. Build the term from the "
            "table that the function is given, which has the rows in use and any to predict."
        )
    # pandas codes a missing or unknown level as -1, which would pick the last level's effect.
    for node in (v.owner for v in ancestors([term], blockers=model.free_RVs) if v.owner):
        indices = node.inputs[1:] if "AdvancedSubtensor" in type(node.op).__name__ else ()
        for each in indices:
            if not isinstance(each, pt.TensorVariable) or pm.pytensorf.rvs_in_graph(each):
                continue
            codes = each.eval(mode="FAST_COMPILE")
            if codes.shape[:1] == index.shape and (codes < 0).any():
                rows = index[(codes < 0).reshape(len(index), -1).any(axis=1)]
                raise InputError(
                    f"extend= has a negative index in rows {listing(rows)}, as for a level that is "
                    "missing or new. Give them a level, or leave them out."
                )


def _check_storable(model: pm.Model) -> None:
    """Refuse now the names that xarray or a netCDF file would refuse once the draws are made."""
    variables = {
        v.name: model.named_vars_to_dims[v.name] for v in (*model.free_RVs, *model.deterministics)
    }
    for name in *variables, *itertools.chain(*variables.values()):
        if not isinstance(name, str) or re.search(r"[/\0\ud800-\udfff]|^\.?$", name):
            raise InputError(f"extend= names {name!r}, which a fit cannot hold. Use plain text.")
        if name in variables and (
            name in model.coords or len(set(variables[name])) < len(variables[name])
        ):
            raise InputError(
                f"In extend=, {name!r} is also a dimension, or has one twice. Rename one."
            )


def _name_dimensions(model: pm.Model, variable: Any) -> None:
    """As ArviZ would, so that every axis of its draws has coordinates."""
    given = model.named_vars_to_dims.get(variable.name) or (None,) * variable.ndim
    dims = tuple(dim or f"{variable.name}_dim_{axis}" for axis, dim in enumerate(given))
    for dim, size in zip(dims, shape_of(variable), strict=True):
        if dim not in model.coords:
            model.add_coord(dim, range(size))
        elif model.coords[dim] is None:
            model.coords[dim] = tuple(range(size))
    model.named_vars_to_dims[variable.name] = dims
