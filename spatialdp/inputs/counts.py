"""What counts and yes-or-no outcomes need beyond a column of numbers."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialdp._advice import argument
from spatialdp._types import Array
from spatialdp.errors import InputError, listing
from spatialdp.inputs import marks, table
from spatialdp.inputs.design import Design
from spatialdp.inputs.formulas.columns import is_factor
from spatialdp.inputs.formulas.expressions import Column, Expression

_SMALL, _MODEST = 10, 1000
"""The lower quartile of counts that are far from normal; the least of any that may be counts."""


class Sizes(NamedTuple):
    """Each row's exposure or number of trials."""

    argument: str
    """`"exposure"` or `"trials"`."""
    column: str
    values: Array


def may_be_counts(y: Array) -> bool:
    """Whole numbers that come near 0. Prices seldom do, and are often round."""
    if (y != np.round(y)).any() or not 0 <= y.min() <= max(_MODEST, y.max() / 100):
        return False
    return bool(2 * np.sum((y > 0) & (y % 10 == 0)) < np.sum(y > 0))


def counts_remedy(design: Design) -> tuple[str, str]:
    """What a response that `may_be_counts` holds, and what to do about it."""
    y, name = design.y, design.response
    if y.max() == 1:
        advice = f"Pass {argument('family', 'bernoulli')}."
        return f"The response {name!r} is 0 or 1 in every row.", advice
    return (
        f"The response {name!r} holds whole numbers from {y.min():,.0f} to {y.max():,.0f}. If they "
        "are counts, they grow with each place's size, and the model does not allow for that.",
        f"For counts, pass {argument('family', 'negativebinomial')} with {argument('exposure')}, "
        f"or {argument('family', 'binomial')} with {argument('trials')}.",
    )


def refuse_small_counts(design: Design, continuous: str) -> None:
    """For a model whose family was not named, and would be this `continuous` one."""
    if may_be_counts(design.y) and np.quantile(design.y, 0.25) <= _SMALL:
        raise InputError(
            f"{' '.join(counts_remedy(design))} To fit it as continuous, pass "
            f"{argument('family', continuous)}."
        )


def keep_high_codes(gaps: dict[str, Array], names: list[str], index: pd.Index) -> list[str]:
    """Take counts such as 9999 out of the `gaps`, and note them. A count has no other unit."""
    starts = tuple(f"{name!r} is {digit}" for name in names for digit in "123456789")
    doubtful = {cause: gaps.pop(cause) for cause in list(gaps) if cause.startswith(starts)}
    return [f"{table.describe_gaps(doubtful, index)}. It is taken as a count."] * bool(doubtful)


def code_event(response: Expression, columns: dict[str, pd.Series]) -> str:
    """Replace a response of two levels with 0 and 1, and say which is the event.

    That is the later level: in a categorical's order, or else in the alphabet's.
    """
    if not isinstance(response, Column):
        return f"The event is {response.label}."
    name, column = response.name, columns[response.name]
    if not is_factor(column):
        return f"The event is {name} = {'True' if pd.api.types.is_bool_dtype(column) else 1}."
    levels = column.cat.remove_unused_categories().cat.categories.tolist()
    answers = [level for level in levels if len(level) == 1 or level.lower() == "none"]
    marked = [level for level in levels if marks.is_mark(level) and level not in answers]
    if marked:
        raise InputError(
            f"The response {name!r} is {listing(marked)} in rows "
            f"{listing(column.index[column.isin(marked)])}. If that means missing, make those "
            f"entries NaN; if it means no, name the event, as in I({name} == 'yes') ~ x."
        )
    if len(levels) < 2:
        raise InputError(f"The response {name!r} has one level, {listing(levels)}. It needs two.")
    if (rare := column.isin(column.value_counts().index[2:])).any():
        raise InputError(
            f"The response {name!r} must have two levels, and has {listing(levels)}. The rarer "
            f"ones are in rows {listing(column.index[rare])}. Correct them, or name the event, as "
            f"in I({name} == {levels[-1]!r}) ~ x."
        )
    columns[name] = (column == levels[1]).astype(float).where(column.notna())
    return (
        f"The event is {name} = {levels[1]!r}. For the reverse, write "
        f"I({name} == {levels[0]!r}) as the response."
    )
