"""The largest input that is read. Each limit is checked before the work that it guards."""

from spatialdp._memory import check_memory, gigabytes
from spatialdp.errors import InputError

MOST_BYTES, MOST_CELLS = 2**31, 10**8
_REMEDY = "Save only the rows and columns that the model needs."


def check_size(size: int = 0, cells: int = 0, memory: float = 0) -> None:
    """Refuse too many bytes or cells, or a need for more bytes of `memory` than there are."""
    if size > MOST_BYTES:
        raise InputError(f"Unpacked, it is over the limit of {gigabytes(MOST_BYTES)}. {_REMEDY}")
    if cells > MOST_CELLS:
        raise InputError(f"It is over the limit of {MOST_CELLS:,} cells. {_REMEDY}")
    check_memory(memory + 32 * cells, "Reading it", _REMEDY)
