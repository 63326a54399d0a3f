"""New sites that shorten people's journeys most: the p-median problem, with some sites fixed."""

import heapq
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from compartc.simulate.trajectory import Vector
from compartc.siting.people import People
from compartc.siting.surfaces import Plane

# The search merges people's points down to the first number, and tries the second as places.
_MOST_POINTS, _CANDIDATES = 12_000, 800
# Up to so many new sites, each is also taken out and placed afresh.
_MOST_SWAPPED = 25


class Journeys(NamedTuple):
    """How far people are from their nearest site."""

    people: People
    # The mean distance to the nearest site, before and after; and to how many each site is the nearest.
    means: tuple[float, float]
    served: Any


def journeys_to(ground: Plane, people: People, sites: Vector, existing: int) -> Journeys:
    """Return the journeys to the first `existing` sites, and to all. Sites are in map coordinates."""
    homes, means = ground.in_space(people.points), []
    for open_sites in (sites[:existing], sites):
        straight, nearest = KDTree(ground.in_space(open_sites)).query(homes)
        means.append(float(np.average(ground.along_ground(straight), weights=people.counts)))
    return Journeys(people, (means[0], means[1]), np.bincount(nearest, people.counts, len(sites)))


class PMedianSearch:
    """A heuristic for the p-median problem: greedy placement, relocation, and then swaps.

    All points are in map coordinates. A home is a point where people live. `region` is None where sites may
    lie anywhere.
    """

    def __init__(self, ground: Plane, people: People, existing: Vector, region: Any, count: int) -> None:
        self._ground, self._region, self._count = ground, region, count
        points, self._counts = _merge_homes(people.points, people.counts)
        self._homes = ground.in_space(points)
        self._before = ground.along_ground(KDTree(ground.in_space(existing)).query(self._homes)[0])
        # Places are tried where most travelling begins.
        burden = np.cumsum(self._counts * self._before)
        size = max(_CANDIDATES, 3 * count)
        chosen = np.searchsorted(burden, burden[-1] * (np.arange(size) + 0.5) / size)
        self._candidates = [
            self._nearest_in_region(x) for x in (points if len(points) <= size else points[np.unique(chosen)])
        ]

    def placed(self) -> list[Vector]:
        """Return the new sites: fewer than were asked for, if no more would shorten any journey."""
        sites = self._locate_and_allocate(list(self._greedy_sites(self._before, self._count)))
        if not 1 < len(sites) <= _MOST_SWAPPED:
            return sites
        for _ in range(3):
            first = best = self._total_distance(sites)
            for k in range(len(sites)):
                others = [*sites[:k], *sites[k + 1 :]]
                trial = [*sites[:k], *self._greedy_sites(self._nearest(others)[0], 1), *sites[k + 1 :]]
                if len(trial) != len(sites):
                    continue
                total = self._total_distance(trial)
                if total < best:
                    sites, best = trial, total
            sites = self._locate_and_allocate(sites)
            if best > first * (1 - 1e-6):
                break
        return sites

    def _distances(self, point: Vector, homes: Any = slice(None)) -> Vector:
        """Return the distance along the ground from a point to each of these homes."""
        offsets = self._homes[homes] - self._ground.in_space(point[None])
        return self._ground.along_ground(np.sqrt(np.einsum("ij,ij->i", offsets, offsets)))

    def _nearest(self, sites: list[Vector]) -> tuple[Vector, Any]:
        """Return each home's distance to its nearest site, and that site's index, or -1 if it is old."""
        straight, nearest = KDTree(self._ground.in_space(np.array(sites))).query(self._homes)
        distances = self._ground.along_ground(straight)
        return np.minimum(distances, self._before), np.where(distances < self._before, nearest, -1)

    def _total_distance(self, sites: list[Vector]) -> float:
        """Return the sum of everyone's distances to the nearest site, given these new ones."""
        return float(self._counts @ self._nearest(sites)[0])

    def _greedy_sites(self, distances: Vector, count: int) -> Iterator[Vector]:
        """Yield up to `count` sites, each where it shortens the homes' `distances` most.

        This is the lazy greedy method: a place's gain only falls as sites are added, so most need no second
        look.
        """
        waiting = [(-np.inf, k) for k in range(len(self._candidates))]
        least = 1e-12 * (self._counts @ self._before)
        while count and waiting:
            _, k = heapq.heappop(waiting)
            site = self._candidates[k]
            to_site = self._distances(site)
            gain = float(self._counts @ np.maximum(distances - to_site, 0.0))
            if gain > least and (not waiting or gain >= -waiting[0][0]):
                site = self._median(site, np.flatnonzero(to_site < distances))
                distances = np.minimum(distances, self._distances(site))
                count -= 1
                yield site
            if gain > least:
                heapq.heappush(waiting, (-gain, k))

    def _locate_and_allocate(self, sites: list[Vector]) -> list[Vector]:
        """Return the sites after alternating location and allocation (Cooper 1964).

        Each site moves to the median of those it serves, who then choose their nearest site again.
        """
        total = np.inf
        while sites:
            previous, total = total, self._total_distance(sites)
            if not total < previous * (1 - 1e-5):
                break
            nearest = self._nearest(sites)[1]
            sites = [self._median(site, np.flatnonzero(nearest == k)) for k, site in enumerate(sites)]
        return sites

    def _median(self, site: Vector, served: Any) -> Vector:
        """Return the weighted geometric median of the homes `served`, starting from `site`.

        This is Weiszfeld's iteration, with Vardi and Zhang's (2000) rule for a site that lies on a home.
        """
        homes, counts, ground = self._homes[served], self._counts[served], self._ground
        distances = self._distances(site, served)
        total = counts @ distances
        for _ in range(100):
            is_away = distances > 1e-9 * distances.max(initial=0.0)
            if not is_away.any():
                break
            here = ground.in_space(site[None])[0]
            pulls = counts[is_away] / distances[is_away]
            move = pulls @ (homes[is_away] - here) / pulls.sum()
            force = pulls.sum() * ground.along_ground(np.linalg.norm(move))
            held = counts[~is_away].sum()
            if force <= held:
                break
            trial = self._nearest_in_region(ground.from_space(here + (1 - held / force) * move))
            trial_distances = self._distances(trial, served)
            trial_total = counts @ trial_distances
            if trial_total >= total * (1 - 1e-10):
                break
            site, total, distances = trial, trial_total, trial_distances
        return site

    def _nearest_in_region(self, point: Vector) -> Vector:
        """Return the point of the region that is nearest to this one."""
        if self._region is None or shapely.intersects_xy(self._region, *point):
            return point
        return shapely.get_coordinates(shapely.shortest_line(self._region, shapely.Point(point)))[0]


def _merge_homes(points: Vector, counts: Vector) -> tuple[Vector, Vector]:
    """Return the points and counts, merged on ever coarser grids until they are few enough."""
    width = np.ptp(points, axis=0).max() / 4096 or 1.0
    found: tuple[Any, Any] = points, counts
    while len(found[0]) > _MOST_POINTS:
        cells = ((points - points.min(axis=0)) // width).astype(np.int64) @ [1, 5000]
        places = np.unique(cells, return_inverse=True)[1]
        totals = np.bincount(places, counts)
        width = 1.4 * width
        found = np.column_stack([np.bincount(places, counts * x) / totals for x in points.T]), totals
    return found
