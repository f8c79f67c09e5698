"""The regions that tuning has seen, each as every site's chance of belonging to it."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.inputs.sites import Sites

_MOST, _LEAST_SHARE, _LEAST_OVERLAP = 8, 0.02, 0.6
_NEIGHBORS = 6
_STRAYS = 0.1
"""How many sites far from its border a template expects on the wrong side."""


class Template(NamedTuple):
    chances: Array
    core: int
    """A site that lies well inside."""
    terms: Array
    """For each drifting term, its share of the jump at the region's border."""


class Templates:
    remembered = "_sums", "_jumps", "_sightings"

    def __init__(self, sites: Sites, terms: int) -> None:
        self._neighbors = sites.nearest(min(_NEIGHBORS, len(sites) - 1))
        self._sums, self._jumps = np.empty((0, len(sites)), np.uint16), np.empty((0, terms))
        self._sightings = np.empty(0, np.int64)

    def __len__(self) -> int:
        return len(self._sightings)

    def learn(self, labels: Array, slopes: Array) -> None:
        """Match each cluster to a template, by Jaccard's index, or make it a new one.

        `slopes` is components × drifting terms.
        """
        sizes = np.bincount(labels, minlength=len(slopes))
        for k in np.flatnonzero((sizes >= _LEAST_SHARE * len(labels)) & (sizes < len(labels))):
            own, known = labels == k, self._sums > self._sightings[:, None] / 2
            overlaps = (known & own).sum(axis=1) / (known | own).sum(axis=1)
            if overlaps.max(initial=0) < _LEAST_OVERLAP:
                self._make_room()
                best = len(self) - 1
            else:
                best = int(overlaps.argmax())
            theirs = labels[self._neighbors[own]].ravel()
            if self._sightings[best] < np.iinfo(np.uint16).max:
                self._sums[best] += own
                self._jumps[best] += ((slopes[theirs] - slopes[k]) ** 2).sum(axis=0)
                self._sightings[best] += 1

    def choose(self, rng: Generator) -> Template:
        """With a chance that is proportional to its sightings."""
        return self[rng.choice(len(self), p=self._sightings / self._sightings.sum())]

    def __getitem__(self, index: int) -> Template:
        """A site's chance is its share of the sightings, with its neighbours' as one more."""
        sums, sightings, jumps = self._sums[index], self._sightings[index], self._jumps[index]
        around = sums[self._neighbors].mean(axis=1) / sightings
        wider = around[self._neighbors].mean(axis=1)
        floor = _STRAYS / len(sums)
        chances = np.clip((sums + 0.8 * around + 0.2 * wider) / (sightings + 1), floor, 1 - floor)
        core = np.argmax(chances + wider[self._neighbors].mean(axis=1))
        return Template(chances, int(core), (jumps + 1e-12) / (jumps + 1e-12).sum())

    def _make_room(self) -> None:
        """Add an empty template, if need be in place of the one least seen."""
        kept = np.sort(np.argsort(-self._sightings, kind="stable")[: _MOST - 1])
        self._sums = np.pad(self._sums[kept], [(0, 1), (0, 0)])
        self._jumps = np.pad(self._jumps[kept], [(0, 1), (0, 0)])
        self._sightings = np.append(self._sightings[kept], 0)
