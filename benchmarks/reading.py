"""The time that `read` takes over clean CSV, beside pandas, and over input past its limits."""

import resource
import tempfile
import time
import timeit
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import psutil

import spatialdp as sdp
from benchmarks.measure import isolated, peak_megabytes, show

ROWS, ROOM = 100_000, 2**31


def clean_files(folder: Path) -> dict[str, Path]:
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(ROWS, 6)), columns=list("uvwxyz"))
    mixed = numbers.round(4).assign(
        fips=[f"{i:06}" for i in range(ROWS)],
        town=rng.choice(["Köln", "Doña Ana", "Autauga"], ROWS),
        count=rng.poisson(20, ROWS),
    )
    kinds = {
        "six full floats": (numbers, {}),
        "six counts": ((numbers.abs() * 50).astype(int), {}),
        "IDs, names and rounded numbers": (mixed, {}),
        "the same with text in quotes": (mixed, {"quoting": 2}),
    }
    for number, (table, options) in enumerate(kinds.values()):
        table.to_csv(folder / f"{number}.csv", index=False, **options)
    return {name: folder / f"{number}.csv" for number, name in enumerate(kinds)}


def large_files(folder: Path) -> dict[str, Path]:
    for name, megabytes in ("a.zip", 256), ("b.zip", 2100):
        with (
            zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped,
            zipped.open("a.csv", "w", force_zip64=True) as file,
        ):
            file.writelines([b"x,y\n", *[b"1,2\n" * 2**18] * megabytes])
    book = openpyxl.Workbook()
    for row in ["x", "y"], [1, 2], [3, 4]:
        book.active.append(row)
    book.active["XFD1"].number_format = book.active["A20000"].number_format = "0.0"
    book.save(folder / "c.xlsx")
    names = "a zip of 256 MB", "a zip of 2.1 GB", "a workbook with far formatted cells"
    return dict(zip(names, (folder / name for name in ("a.zip", "b.zip", "c.xlsx")), strict=True))


def under_a_cap(path: Path) -> dict[str, object]:
    read, cap = sdp.read, psutil.Process().memory_info().vms + ROOM
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    began = time.perf_counter()
    try:
        outcome = f"{len(read(path))} rows"
    except sdp.InputError as error:
        outcome = str(error).partition(": ")[2][:50]
    return {"seconds": time.perf_counter() - began, "mb": peak_megabytes(), "outcome": outcome}


def in_turns(path: Path) -> pd.Series:
    """Median seconds. The readers alternate, so that both meet the same load on the machine."""
    readers = {"ours": partial(sdp.read, path), "pandas": partial(pd.read_csv, path)}
    turns = [
        {who: timeit.timeit(reader, "gc.enable()", number=1) for who, reader in readers.items()}
        for _ in range(15)
    ]
    return pd.DataFrame(turns).median()


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        outcomes = {kind: isolated(under_a_cap, p) for kind, p in large_files(Path(name)).items()}
        seconds = {kind: in_turns(path) for kind, path in clean_files(Path(name)).items()}
    show(f"Seconds for {ROWS:,} rows", pd.DataFrame(seconds).T.eval("ratio = ours / pandas"))
    show("With 2 GB of memory to spare", pd.DataFrame(outcomes).T)


if __name__ == "__main__":
    main()
