"""Stata, SPSS and SAS files, whose numbers may carry labels."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from spatialdp.errors import InputError, listing, warn
from spatialdp.inputs.files.encodings import decode_each
from spatialdp.inputs.files.limits import check_size

READERS = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat"}
LABELS = "spatialdp.labels"
"""The key in a table's `attrs` under which a reader gives each column's labels, by code."""

_TIMES = {
    r"%t[cC][Hh]": ("ms", None),
    r"%t[cC]": ("ms", "1960"),
    r"%-?t?d": ("D", "1960"),
    r"([AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR).*\.sav": ("s", "1582-10-14"),
    r"DATETIME|DATEAMPM|MDYAMPM|(E|B|IS)8601DT": ("s", "1960"),
    r"(WEEK)?DATE|MMDDYY|DDMMYY|YYMMDD|(E|B|IS)8601DA": ("D", "1960"),
    r"D?TIME|HHMM|TOD|(E|B|IS)8601TM": ("s", None),
}
"""The unit and epoch of each format of Stata, SPSS and SAS. A time of day has no epoch."""


def read_labelled(path: Path, encoding: str | None) -> pd.DataFrame:
    """The file's table, with codes for labels. Its own missing values, and empty text, are NaN."""
    import pyreadstat  # Slow to import, and seldom needed.

    kind = READERS[path.suffix.lower()]
    # Latin-1 hands the bytes over as they are. Stata's files do not say what they hold.
    raw = kind == "dta" or (encoding is not None and kind != "por")
    read = partial(getattr(pyreadstat, f"read_{kind}"), **({"encoding": "LATIN1"} if raw else {}))
    with path.open("rb") as file:
        about = read(file, metadataonly=True)[1]
        check_size(cells=(rows := about.number_rows or 0) * about.number_columns)
        file.seek(0)
        frame, about = read(file, disable_datetime_conversion=True)
    if len(frame) < rows:
        raise InputError(f"It is cut short after {len(frame):,} of {rows:,} rows. Copy it again.")
    labels = about.variable_value_labels
    for name, column in frame.infer_objects().items():
        if pd.api.types.is_numeric_dtype(column):
            frame[name] = _as_time(
                column, f"{about.original_variable_types[name]}.{kind.replace('por', 'sav')}"
            )
        else:
            frame[name] = column.mask(column.isin([""]))
    if raw:
        # Stata's long strings, which have no width, come as UTF-8 whatever is asked.
        short = [name for name in frame if about.variable_storage_width[name]]
        frame, labels = _recoded(frame, short, labels, encoding)
    frame.attrs[LABELS] = labels
    return frame


def _recoded(
    frame: pd.DataFrame, names: list[str], labels: Any, encoding: str | None
) -> tuple[pd.DataFrame, Any]:
    """A table and its labels, whose text was read as Latin-1, with the text that was meant."""
    texts = frame[names].select_dtypes(["object", "string"])
    every = [*frame, *pd.unique(texts.to_numpy().ravel())]
    every += [text for own in labels.values() for pair in own.items() for text in pair]
    odd = [text.encode("latin-1") for text in every if isinstance(text, str) and not text.isascii()]
    right = {data.decode("latin-1"): text for data, text in decode_each(odd, encoding).items()}

    def mend(value: Any) -> Any:
        return right.get(value, value)

    frame[texts.columns] = texts.map(mend)
    labels = {mend(n): {mend(k): mend(v) for k, v in own.items()} for n, own in labels.items()}
    return frame.rename(columns=mend), labels


def _as_time(column: pd.Series, form: str) -> pd.Series:
    unit, epoch = next((time for key, time in _TIMES.items() if re.match(key, form)), ("", None))
    if not unit:
        return column
    times = (column * (pd.Timedelta(1, unit) / pd.Timedelta(1, "ms"))).round()
    times = times.where(times.between(-5e13, 2.5e14)).astype("timedelta64[ms]").dt.as_unit("us")
    if len(lost := column.index[times.isna() & column.notna()]):
        warn(f"Column {column.name!r} has impossible dates in rows {listing(lost)}, left missing.")
    times = pd.Timestamp(epoch or "1960").as_unit("us") + times
    return times if epoch else times.dt.time


def apply_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """A factor if every value has a label. Otherwise the values stay, and any labels are shown."""
    values = sorted(column.dropna().unique())
    used = {value: str(labels[value]) for value in values if value in labels}
    if 0 < len(used) < len(values):
        shown = listing((f"{value} = {label}" for value, label in used.items()), 4)
        warn(
            f"Column {column.name!r} keeps its values, as only some have labels: {shown}. "
            "If these mean that a value is missing, list their codes in missing_values=."
        )
    if not used or len(used) < len(values):
        return column
    names = list(used.values())
    # Codes that share a label are still different levels.
    levels = [f"{name} ({code})" if names.count(name) > 1 else name for code, name in used.items()]
    return column.astype(pd.CategoricalDtype(values)).cat.rename_categories(levels)
