"""Carry a fit's chains on."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spatialdp.errors import InputError
from spatialdp.sampling.runtime.run import Position


@dataclass(frozen=True)
class Resumption:
    position: Position
    carry_on: Callable[..., Any]
    """The model's own way to do it, given the draws so far, the position and the arguments."""


class Resumable:
    def __init__(self, model: Any, idata: Any, resumption: Resumption | None = None) -> None:
        self.model, self.idata, self._resumption = model, idata, resumption

    def resume(
        self,
        draws: int | None = None,
        *,
        until: str | None = None,
        max_seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        cores: int | None = None,
        progressbar: bool = True,
        executor: Any = None,
    ) -> Any:
        """A new fit, with this one's draws and `draws` more from each chain.

        They are the draws that one longer call of `fit` would have made. With neither `draws` nor
        `until`, it finishes what that call was asked for. The other arguments are those of `fit`.
        """
        if self._resumption is None:
            raise InputError(
                "This fit does not hold the state of its chains: an earlier release saved it, or "
                "it was built from other draws. Call fit.model.fit() to sample afresh."
            )
        settings = cores, progressbar, executor, max_seconds, checkpoint
        return self._resumption.carry_on(
            self.idata, self._resumption.position, draws, until, settings
        )


class StillTuning(Resumable):
    """A checkpoint from before the first draw that is kept. It can only be resumed."""

    OUT_OF_TIME = (
        "The time ran out (max_seconds=) during tuning, so there are no draws yet. Run the same "
        "call again to go on from its checkpoint."
    )

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r}, stopped while tuning; resume() finishes it>"

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"This fit stopped while tuning, so it has no draws and no {name}. Call resume() first."
        )
