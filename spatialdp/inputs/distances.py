"""A user's matrix of distances, checked and put into the order of the sites."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs.join import find_keys
from spatialdp.inputs.sites import Sites, sites_from_matrix
from spatialdp.inputs.table import as_frame


class Items(NamedTuple):
    """The rows of a table to which one axis of a matrix refers."""

    labels: pd.Index
    sites: pd.Index | None
    """Each row's site, if there is a column of them."""
    kept: Array
    """A mask of the rows in use."""
    wanted: Array
    """The positions, among those in use, of the rows whose distances are needed."""


class Match(NamedTuple):
    positions: Array
    """Where each wanted row is on the axis."""
    by: str
    """What the axis's labels name: `"row"`, `"site"`, or nothing."""
    doubtful: bool = False


def given_sites(distance: Any, items: Items) -> tuple[Sites, list[str]]:
    """Sites from a square matrix between rows or between sites, and what was assumed of it."""
    values, axes = _parts(distance)
    if values.shape[0] != values.shape[1] and all(map(_is_default, axes)):
        raise InputError(f"distance= has shape {values.shape}, and must be square.")
    matches = [_by_label(axis, items) for axis in axes]
    if values.shape[0] == values.shape[1]:
        for own, other in (0, 1), (1, 0):
            # With labels on one side only, as a CSV file gives, the other is in the same order.
            labelled = None if _is_default(axes[other]) else matches[other]
            mine = matches[own]
            if labelled and _is_default(axes[own]) and (not mine or mine.by != labelled.by):
                matches[own] = labelled
    rows, columns = (match or _by_position(values.shape, items) for match in matches)
    labels = items.labels[items.kept][items.wanted]
    matrix = _checked(values[np.ix_(rows.positions, columns.positions)], labels)
    tolerance = 1e-6 * matrix.max()
    _refuse_rows(np.diag(matrix)[:, None] > tolerance, "is not 0 on its diagonal", labels)
    _refuse_rows(np.abs(matrix - matrix.T) > tolerance, "is not symmetric", labels)
    np.fill_diagonal(matrix, 0)
    sites = replace(sites_from_matrix(matrix), labelled_by=columns.by, given_size=len(values))
    notes = []
    if rows.doubtful:
        notes.append(
            "The labels of distance= were taken as the rows', though they fit the sites too."
        )
    if rows.by and all(map(_is_default, axes)) and (np.diff(rows.positions) < 0).any():
        notes.append(
            f"distance= was reordered, so that its labels 0, 1, 2, ... match the {rows.by}s' own. "
            "If it is already in their order, pass distance.to_numpy()."
        )
    return sites, notes


def distances_to_sites(distance: Any, new: Items, fitted: Items, sites: Sites) -> Array:
    """New rows × fitted sites, in the user's units."""
    values, (index, columns) = _parts(distance)
    rows = _by_label(index, new, sites.labelled_by)
    found = _by_label(columns, fitted, sites.labelled_by, sites.given_size)
    shape = len(new.wanted), len(fitted.wanted)
    if not found and values.shape[1] == len(fitted.labels):  # A column for each fitted row.
        found = Match(fitted.wanted, "")
    if (not rows and len(values) != shape[0]) or (not found and values.shape[1] != shape[1]):
        raise InputError(
            f"distance= has shape {values.shape}; these data need {shape}. Give it a row for each "
            "new row and a column for each fitted site, or label both as the data are labelled."
        )
    values = values[rows.positions] if rows else values
    return _checked(values[:, found.positions] if found else values, new.labels)


def _parts(distance: Any) -> tuple[Array, list[pd.Index | None]]:
    """The numbers, and the labels of each axis."""
    library = type(distance).__module__.partition(".")[0]
    if library == "xarray":
        distance = distance.to_pandas()
    elif library == "polars" and list(getattr(distance, "columns", []))[:1] != ["column_0"]:
        distance = as_frame(distance, "distance")
    try:
        values = np.asarray(distance, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "distance= must be a matrix of numbers. If a column holds labels, make it the index."
        ) from None
    if values.ndim != 2:
        raise InputError(f"distance= has shape {values.shape}, and must be a matrix.")
    return values, list(distance.axes) if isinstance(distance, pd.DataFrame) else [None, None]


def _is_default(axis: pd.Index | None) -> bool:
    return axis is None or (isinstance(axis, pd.RangeIndex) and (axis.start, axis.step) == (0, 1))


def _by_label(axis: pd.Index | None, items: Items, prefer: str = "", size: int = 0) -> Match | None:
    """Match an axis to the rows' labels or their sites. Gives None if it counts as unlabelled.

    An axis may hold more than is needed. A default one may only if the rows are plainly a
    selection, or if it has the `size` of the fitted matrix: else it is just of the wrong size.
    """
    if axis is None:
        return None
    default, found, snug = _is_default(axis), {}, {}
    keys = {"row": items.labels} | ({} if items.sites is None else {"site": items.sites})
    for by, key in keys.items():
        if (positions := _look_up(axis, key, items.kept, by == "site")) is None:
            continue
        if len(axis) in (key.dropna().nunique(), len(np.unique(positions))):
            snug[by] = positions[items.wanted]
        selection = by == "row" and positions.max() >= len(key)
        if by in snug or not default or selection or len(axis) == size:
            found[by] = positions[items.wanted]
    if not found:
        if default:
            return None
        raise _unmatched(axis, keys, items.kept)
    named = [by for by in found if axis.name is not None and axis.name == keys[by].name]
    in_order = [by for by in found if axis.equals(keys[by]) and not axis.is_monotonic_increasing]
    for clue in named, [prefer] * (prefer in found), list(snug), in_order, list(found):
        if len(clue) == 1:
            return Match(found[clue[0]], clue[0])
    differ = not np.array_equal(found["row"], found["site"])
    if differ and not default:
        raise InputError(
            "The labels of distance= could be those of the rows or of the sites. For sites, say so "
            f"with rename_axis(index={keys['site'].name!r}, columns={keys['site'].name!r}); for "
            "rows, give one name to the data's index and to both axes."
        )
    return Match(found["row"], "row", differ)


def _look_up(axis: pd.Index, key: pd.Index, kept: Array, repeats: bool) -> Array | None:
    """Each kept row's place on the axis, as it is or as `1001` matches `"01001"`, if all have."""
    if not _is_default(axis) and axis.equals(key):
        return np.flatnonzero(kept)
    if not repeats and not (axis.is_unique and key[kept].is_unique):
        return None
    first = np.flatnonzero(~axis.duplicated())
    if _is_default(axis):
        found = axis.astype(object).get_indexer(
            pd.Index(list(key[kept]), object, tupleize_cols=False)
        )
    else:
        found = find_keys(axis[first], key[kept])
    return first[found] if (found >= 0).all() else None


def _unmatched(axis: pd.Index, keys: dict[str, pd.Index], kept: Array) -> InputError:
    faults = []
    for by, key in keys.items():
        absent = [label for label in key[kept].unique() if label not in axis]
        faults.append(f"it lacks the {by}s {listing(absent, 4)}" if absent else "labels repeat")
    return InputError(
        f"The labels of distance= ({listing(axis, 4)}) do not match the data: "
        f"{', and '.join(faults)}. Label it as the data are, or pass distance.to_numpy() if it is "
        "already in their order."
    )


def _by_position(shape: tuple[int, ...], items: Items) -> Match:
    """Without labels, a matrix is between rows, or between sites in order of first appearance."""
    order, sizes = np.arange(len(items.labels)), [len(items.labels)]
    if items.sites is not None and shape[0] != len(order):
        order, names = pd.factorize(items.sites)
        sizes.append(len(names))
    if shape != (sizes[-1],) * 2:
        needed = " or ".join(str((size, size)) for size in dict.fromkeys(sizes))
        raise InputError(f"distance= has shape {shape}; these data need {needed}.")
    return Match(order[items.kept][items.wanted], "")


def _checked(matrix: Array, labels: pd.Index) -> Array:
    _refuse_rows(~np.isfinite(matrix), "has missing or infinite entries", labels)
    _refuse_rows(matrix < 0, "has negative entries", labels)
    return matrix


def _refuse_rows(wrong: Array, fault: str, labels: pd.Index) -> None:
    if wrong.any():
        raise InputError(
            f"distance= {fault}, in rows {listing(labels[wrong.any(axis=1)])}. "
            "Pass distances, not similarities or weights, and correct those rows."
        )
