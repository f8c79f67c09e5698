"""Ways of writing a model that run, and seldom mean what was meant."""

import numpy as np
from scipy import linalg

from spatialdp._advice import Remark, argument
from spatialdp._types import Array
from spatialdp.description import Description
from spatialdp.families.link import LinkFamily
from spatialdp.inputs.formulas.expressions import Call, Expression, columns_in
from spatialdp.inputs.formulas.terms import term_text

_FAR_ORIGIN = 3.0
"""In standard deviations of a covariate. One that is spread evenly from 0 has a mean of 1.7."""
_MUCH_CLOSER = 0.5
"""Another reading of an offset is named if it leaves less than this share of the deviance."""


def cautions(description: Description) -> list[str]:
    """Each with its remedy. They need no draws, so a model gives them before it is fitted."""
    found = _pinned_lines(description)
    if isinstance(description.family, LinkFamily):
        found += _doubtful_offsets(description, description.family)
        if not description.has_risk:
            statement = (
                f"{description.data.design.response!r} has no exposure, so the fit describes "
                "counts, which grow with each place's size, and gives no rates or risks."
            )
            advice = f"If places differ in size, pass that as {argument('exposure')}."
            found.append(Remark(statement, advice))
    return found


def _pinned_lines(description: Description) -> list[str]:
    """Clustered slopes whose margins the formula lacks, so that the lines meet far away."""
    design, clustered, found = description.data.design, description.clustered, {}
    if not clustered.any():
        return []
    size = np.linalg.norm(design.x, axis=0)
    basis = linalg.orth(design.x / size)
    spans = dict(zip(design.formula.terms, design.spans, strict=False))
    for term, span in spans.items():
        for variable in term if clustered[span].all() else ():
            if (values := design.values_of(variable)) is None or not np.ptp(values):
                continue
            if abs(values.mean()) < _FAR_ORIGIN * values.std() or not values.all():
                continue
            # Moving the variable's origin adds multiples of these columns to the term's.
            moved = design.x[:, span] / values[:, None]
            if linalg.norm(moved - basis @ (basis.T @ moved)) > 1e-6 * linalg.norm(moved):
                found[variable] = values
    if not found:
        return []
    text = {variable: term_text((variable,)) for variable in found}
    written = [
        ":".join(_centred(v, text) if v in text else term_text((v,)) for v in term)
        for term in design.formula.terms
        if term
    ]
    written += [f"offset({term_text((part,))})" for part in design.formula.offsets]
    formula = f"{term_text((design.formula.response,))} ~ {' + '.join(written)}"
    (name, *_), (values, *_) = text.values(), found.values()
    statement = (
        f"The clusters' slopes of {name} have no level in the formula, so their lines must meet "
        f"where {name} is 0, far from its values of {values.min():.4g} to {values.max():.4g}. That "
        "hides differences between them."
    )
    return [Remark(statement, f"Centre it, as in {formula!r}.")]


def _centred(variable: Expression, texts: dict[Expression, str]) -> str:
    """A power of a column that is to be centred is centred inside."""
    text, (name, *_) = texts[variable], columns_in(variable)
    if text.startswith(f"I({name} **") and name in texts.values():
        return f"I(center({name}){text[len(name) + 2 :]}"
    return f"center({text})"


def _doubtful_offsets(description: Description, family: LinkFamily) -> list[str]:
    """Readings of the offset and the exposure that suit the counts far better than theirs."""
    data = description.data
    used = data.observations.size > 0
    rows, x = data.observations.take(used), data.design.x[used]
    offsets = data.design.formula.offsets
    written = " + ".join(term_text((part,)) for part in offsets)
    if family.bounded:
        chances = written and rows.offset.min() > 0 and rows.offset.max() < 1
        if chances and np.ptp(rows.offset) > 0:
            return [
                f"offset({written}) lies between 0 and 1, and is added to the log odds. If it is a "
                f"probability, write offset(log(({written}) / (1 - ({written}))))."
            ]
        return []
    exposure, log_size = data.sizes and data.sizes.column, np.log(rows.size)
    readings: dict[str, Array] = {}
    if any(isinstance(part, Call) and part.function in ("log10", "log2") for part in offsets):
        return [f"An offset acts through exp, and offset({written}) has another base. Use log()."]
    if len(offsets) > 1:
        twice = f"The offsets {written} are added. If they stand for the same thing, keep one."
        readings[twice] = log_size + rows.offset / len(offsets)
    if written and exposure:
        twice = (
            f"Both offset({written}) and the exposure {exposure!r} scale the counts. If they "
            "stand for the same thing, it is counted twice: keep one."
        )
        if np.ptp(rows.offset - log_size) < 0.01 * np.ptp(log_size):
            return [twice]
        readings[twice] = log_size
    if written and rows.offset.min() > 0:
        readings[
            f"The counts follow {written} far better than its exponential, which is how an offset "
            f"acts. If it is not yet a logarithm, write offset(log({written}))."
        ] = log_size + np.log(rows.offset)
    if exposure and rows.size.max() < 30:
        readings[
            f"The counts follow the exponential of {exposure!r} far better than that column. If it "
            "is a logarithm, make the quantity itself the exposure."
        ] = rows.size + rows.offset
    if not readings:
        return []
    given = _misfit(rows.y, x, log_size + rows.offset)
    left = {text: _misfit(rows.y, x, logs) + 10 for text, logs in readings.items()}
    return [
        text for text in sorted(left, key=left.__getitem__) if left[text] < _MUCH_CLOSER * given
    ][:1]


def _misfit(y: Array, x: Array, log_sizes: Array) -> float:
    """About the deviance of a Poisson regression, by weighted least squares on the log counts."""
    root = np.sqrt(y + 0.5)
    x, logs = (
        root[:, None] * x / np.abs(x).max(axis=0).clip(1e-300),
        root * (np.log(y + 0.5) - log_sizes),
    )
    return float(np.sum((logs - x @ np.linalg.lstsq(x, logs)[0]) ** 2))
