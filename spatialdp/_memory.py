"""Refuse work that would not fit in memory, before any of it is allocated."""

import psutil

from spatialdp.errors import InputError


def check_memory(needed: float, task: str, remedy: str) -> None:
    """`needed` is in bytes. Small needs always pass: the system can make room for them."""
    available = psutil.virtual_memory().available
    if needed > max(available, 2**30):
        raise InputError(
            f"{task} needs about {gigabytes(needed)} of memory, and {gigabytes(available)} is "
            f"free. {remedy}"
        )


def gigabytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GB"
