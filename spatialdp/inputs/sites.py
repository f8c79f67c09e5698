"""Distances between sites, in units of the largest one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatialdp import thresholds
from spatialdp._types import Array
from spatialdp.errors import InputError

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Sites:
    """Sites as points in the plane or on the sphere, or as a matrix of distances.

    Points on the sphere are three-dimensional, so that straight-line distance between them is
    chord distance and a k-d tree finds their true neighbours.
    """

    extent: float
    """The largest distance between two sites, in the user's units (km on the sphere)."""
    points: Array | None = None
    origin: Array | None = None
    spherical: bool = False
    matrix: Array | None = None
    degrees_per_unit: float = 1.0
    """How the CRS's angles were made degrees: 0.9 for grads."""
    labelled_by: str = ""
    """What the labels of the user's matrix named: `"row"`, `"site"`, or nothing."""
    given_size: int = 0
    """How many rows the user's matrix had."""

    def __len__(self) -> int:
        return len(self.matrix if self.matrix is not None else self.coordinates)

    @property
    def from_graph(self) -> bool:
        """Whether the points are only a layout of a graph, and lie on no map."""
        return self.points is not None and self.origin is None

    @property
    def coordinates(self) -> Array:
        """The points, for the methods that cannot work from distances alone."""
        if self.points is None:
            raise InputError("This needs coordinates: pass geometry or coords=, not distance=.")
        return self.points

    def place(self, xy: Array) -> Array:
        """Other coordinates of the same CRS, in the frame of `points`."""
        return (embed(xy * self.degrees_per_unit, self.spherical) - self.origin) / self.extent

    def gaps_to(self, xy: Array, site: Array) -> Array:
        """The straight-line distance from each of some coordinates to a `site` of its own."""
        return np.linalg.norm(self.place(xy) - self.coordinates[site], axis=1)

    @property
    def places(self) -> Array:
        """A number from 0 for each site, which those at one location share."""
        where = self.coordinates if self.matrix is None else (self.matrix == 0).argmax(axis=1)
        return np.unique(where, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def room(self) -> Array:
        """Each site's distance to the nearest other, or the usual `spacing` if that is more."""
        return np.maximum(self.between(np.arange(len(self)), self.nearest(1)[:, 0]), self.spacing)

    def measure(self, chord: Array, arc: bool) -> Array:
        """Straight-line distances as great-circle ones, if asked for and on the sphere."""
        return _arc(chord, EARTH_RADIUS_KM / self.extent) if arc and self.spherical else chord

    def distances(self, arc: bool) -> Array:
        """The sites × sites matrix of distances."""
        if self.matrix is not None:
            return self.matrix
        return self.measure(cdist(self.coordinates, self.coordinates), arc)

    def distances_from(self, new: Array, arc: bool) -> Array:
        """Distances from new points to the sites. With a matrix, `new` holds them already."""
        if self.matrix is not None:
            return new
        return self.measure(cdist(new, self.coordinates), arc)

    def between(self, first: Array, second: Array) -> Array:
        """Straight-line distances between the sites of two arrays that broadcast."""
        if self.matrix is not None:
            return self.matrix[first, second]
        return np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in self.coordinates.T))

    def nearest_to(self, new: Array, count: int) -> tuple[Array, Array]:
        """Straight-line distances from new places to their nearest sites, and those sites."""
        count = min(count, len(self))
        if self.matrix is None:
            return self._tree.query(new, list(range(1, count + 1)))
        near = np.argsort(new, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(new, near, axis=1), near

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.coordinates)

    def nearest(self, count: int) -> Array:
        """Sites × `count`: each site's nearest other sites."""
        own = self.coordinates if self.matrix is None else self.matrix
        _, near = self.nearest_to(own, count + 1)
        # Among repeated points a site need not come first, or appear at all.
        itself = near == np.arange(len(near))[:, None]
        return np.take_along_axis(near, np.argsort(itself, axis=1, kind="stable"), 1)[:, :count]

    def trends(self) -> Array:
        """Sites × 4 functions that span any gradient: squared distances to far-apart sites."""
        everywhere, found = (
            np.arange(len(self)),
            [self.between(np.array(0), np.arange(len(self))) ** 2],
        )
        for turn in range(4):
            farthest = np.min(found[min(turn, 1) :], axis=0).argmax()
            found.append(self.between(np.array(farthest), everywhere) ** 2)
        return np.column_stack(found[1:])

    @cached_property
    def spacing(self) -> float:
        """The median distance from a site to the nearest one at another place."""
        if self.matrix is not None:
            return float(np.median(np.where(self.matrix > 0, self.matrix, 1.0).min(axis=1)))
        distinct = np.unique(self.coordinates, axis=0)
        return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]))


def embed(xy: Array, spherical: bool) -> Array:
    """Longitude and latitude as points on the Earth, in km. Planar points stay as they are."""
    if not spherical:
        return xy
    lon, lat = np.radians(xy).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return EARTH_RADIUS_KM * unit


def sites_from_points(
    xy: Array, spherical: bool, site_of_row: Array, degrees_per_unit: float = 1.0
) -> Sites:
    """Each site lies at the mean location of its rows."""
    of_rows = embed(xy * degrees_per_unit, spherical)
    points = pd.DataFrame(of_rows).groupby(site_of_row).mean().to_numpy()
    if spherical:
        points = points * (EARTH_RADIUS_KM / np.linalg.norm(points, axis=1, keepdims=True))
    origin = points.mean(axis=0)
    extent = _diameter(points - origin)
    if extent == 0:
        raise InputError("All sites lie at one point. Check the coordinates and site=.")
    if spherical:
        extent = float(_arc(np.array(extent), EARTH_RADIUS_KM))
    points = np.ascontiguousarray((points - origin) / extent)
    return Sites(extent, points, origin, spherical, degrees_per_unit=degrees_per_unit)


def sites_from_matrix(matrix: Array) -> Sites:
    """Sites known only by the distances between them."""
    extent = float(matrix.max())
    if extent == 0:
        raise InputError("Every entry of distance= is 0. Pass the distances between the rows.")
    return Sites(extent, matrix=(matrix + matrix.T) / (2 * extent))


def _arc(chord: Array, radius: float) -> Array:
    return 2 * radius * np.arcsin(np.minimum(chord / (2 * radius), 1))


def _diameter(points: Array) -> float:
    if len(points) > thresholds.ALL_PAIRS_SITES:
        # The ends of the diameter are extreme in its direction, so a fan of directions finds it
        # to a small fraction of a percent without a matrix of all pairs.
        fan = np.random.default_rng(0).normal(size=(1000, points.shape[1]))
        points = points[np.unique([np.argmax(points @ d) for d in np.vstack([fan, -fan])])]
    return float(cdist(points, points).max())
