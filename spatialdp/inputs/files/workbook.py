"""The cells of an Excel worksheet."""

import re
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl

from spatialdp.errors import InputError, InputWarning, check_choice, listing
from spatialdp.inputs.files.layout import Lines


def read_workbook(path: Path, layer: str | None) -> Lines:
    """Each row's number and cells, from the sheet named or the only one that holds a table."""
    sheets, hidden = _cells(path, values=True)
    if layer is None:
        shown = [name for name in sheets if name not in hidden]
        tables = [name for name in shown if _is_table(sheets[name])]
        if not tables and (unseen := [name for name in hidden if _is_table(sheets[name])]):
            message = f"Only hidden sheets hold a table: {listing(unseen)}."
            warnings.warn(message, InputWarning, stacklevel=5)
        tables = tables or unseen or (shown or hidden)[:1]
        if len(tables) > 1:
            raise InputError(
                f"It has tables on the sheets {listing(tables)}. Pick one with layer=."
            )
        layer = tables[0]
    check_choice("layer", layer, sheets)
    for row, written in zip(sheets[layer], _cells(path, values=False)[0][layer], strict=True):
        for cell, source in zip(row, written, strict=True):
            if source.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise InputError(
                    f"Cell {source.coordinate} has a formula that was never calculated. "
                    "Open the file in a spreadsheet program and save it."
                )
    return [(number, list(map(_value, row))) for number, row in enumerate(sheets[layer], 1)]


def _cells(path: Path, values: bool) -> tuple[dict[str, list[Any]], list[str]]:
    """The rows of each sheet, and the names of the hidden ones."""
    with (
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, True, data_only=values)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs declare a size that cuts the sheet short.
        hidden = [sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"]
        return {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}, hidden


def _is_table(rows: list[Any]) -> bool:
    return sum(sum(cell.value is not None for cell in row) > 1 for row in rows) > 1


def _value(cell: Any) -> Any:
    """A cell's value. A whole number that is shown with leading zeros is an ID, and keeps them."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return "" if cell.value is None else cell.value
