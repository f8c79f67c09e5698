"""Choose one of the tables that a file holds."""

from collections.abc import Sequence

from spatialdp.errors import InputError, check_choice, listing, warn


def choose_layer(
    layer: str | None, names: Sequence[str], tables: Sequence[str], likely: Sequence[str] = ()
) -> str:
    """The one named, or else the only one among the `tables` that is `likely` to be meant."""
    if layer is not None:
        check_choice("layer", layer, names)
        return layer
    chosen, *rivals = likely or tables
    if rivals:
        raise InputError(f"It holds {listing([chosen, *rivals], 20)}. Pick one with layer=.")
    if others := [name for name in tables if name != chosen]:
        warn(f"Read {chosen!r}, and not {listing(others)}. Pick another with layer=.")
    return chosen
