"""The cells of an Excel worksheet."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from spatialdp.errors import InputError, listing, warn
from spatialdp.inputs.files.layers import choose_layer
from spatialdp.inputs.files.layout import STORED, Sheet
from spatialdp.inputs.files.limits import MOST_CELLS, check_size


def read_workbook(path: Path, layer: str | None) -> Sheet:
    """The sheet named, or the only one that holds a table."""
    with zipfile.ZipFile(path) as zipped:
        check_size(size := sum(part.file_size for part in zipped.infolist()), memory=4 * size)
    with (
        path.open("rb") as file,
        warnings.catch_warnings(),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
        closing(openpyxl.load_workbook(file, read_only=True)) as formulas,
    ):
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles, not values.
        tables = [sheet.title for sheet in book.worksheets if _is_table(sheet)]
        shown = [name for name in tables if book[name].sheet_state == "visible"]
        if layer is None and tables and not shown:
            warn(f"Only hidden sheets hold a table: {listing(tables)}.")
        layer = choose_layer(layer, book.sheetnames, tables or [book.active.title], shown)
        found, stored = {}, dict[str, Any]()
        for row, written in zip(_rows(book[layer]), _rows(formulas[layer]), strict=True):
            for cell, source in zip(row, written, strict=True):
                if source.data_type == "f" and cell.value is None and cell.data_type != "str":
                    raise InputError(
                        f"Cell {source.coordinate} has a formula that was never calculated. "
                        "Open the file in a spreadsheet program and save it."
                    )
            if texts := {
                cell.column: _text(cell, stored) for cell in row if cell.value is not None
            }:
                found[row[0].row] = texts
    used = sorted(set().union(*found.values()))
    check_size(cells=len(found) * len(used))
    sheet = Sheet.of_lines({n: [row.get(j, "") for j in used] for n, row in found.items()}, None)
    cells = sheet.cells.rename(columns=lambda j: used[j] - 1)
    return Sheet(cells, sheet.widths.clip(max(used, default=0)), None, stored)


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """The cells that each row holds, without those that openpyxl puts in the gaps."""
    sheet.reset_dimensions()  # Some programs declare a size that cuts the sheet short.
    spanned = 0
    for row in sheet.iter_rows():
        if (spanned := spanned + len(row)) > MOST_CELLS:
            check_size(cells=spanned)
        yield [cell for cell in row if cell is not openpyxl.cell.read_only.EMPTY_CELL]


def _is_table(sheet: Any) -> bool:
    wide = (row for row in _rows(sheet) if sum(cell.value is not None for cell in row) > 1)
    return len(list(islice(wide, 2))) == 2


def _text(cell: Any, stored: dict[str, Any]) -> str:
    """A whole number that is shown with leading zeros is an ID, and keeps them."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    if isinstance(cell.value, str) or (type(cell.value) is int and abs(cell.value) < 1e15):
        return str(cell.value)
    stored[text := f"{STORED}{cell.value}"] = cell.value
    return text
