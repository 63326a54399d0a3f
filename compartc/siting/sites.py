"""How many more sites are needed, and where: in the widest gaps, or where they shorten journeys most."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from compartc.diagnostics import Diagnostic, as_dicts, error
from compartc.diagnostics.options import option
from compartc.simulate.arguments import check_count
from compartc.simulate.trajectory import Vector
from compartc.siting.journeys import Journeys, PMedianSearch, journeys_to
from compartc.siting.people import People, read_people
from compartc.siting.places import TITLES, read_places
from compartc.siting.regions import hull_of, region_of
from compartc.siting.surfaces import Plane
from compartc.siting.voronoi import VoronoiCells
from compartc.spelling import counted, listed
from compartc.tables.conventions import OF_SERIES, Conventions
from compartc.tables.numbers import is_number
from compartc.tables.table import TextTable
from compartc.tables.writer import free_title

_MOST_ADDED = 10_000
_ADDED_TITLES = ("new", "distance", "served")


@dataclasses.dataclass(frozen=True)
class Placement:
    """The existing sites and the new ones.

    `places`, of shape (sites, 2), is in the user's coordinates, and its first `existing` rows are the old
    sites. `journeys` is None if no population was given.
    """

    ground: Plane
    names: list[str]
    places: Vector
    existing: int
    # The distance from each new site to the nearest one placed before it.
    gaps: list[float]
    # The longest distance in the region, before and after.
    worst: tuple[float, float]
    cells: VoronoiCells
    # The other columns of the user's table.
    others: list[tuple[str, list[str]]]
    journeys: Journeys | None
    warnings: list[Diagnostic]

    def columns(self) -> dict[str, Any]:
        """Return the columns of a table with a row for each site."""
        found: dict[str, Any] = {
            "name": np.array(self.names),
            **dict(zip(self.ground.titles, self.places.T, strict=True)),
            "new": (np.arange(len(self.names)) >= self.existing).astype(int),
            "distance": np.concatenate([np.full(self.existing, np.nan), self.gaps]),
        }
        if self.journeys:
            found["served"] = self.journeys.served
        for title, cells in self.others:
            found[free_title(title, found)] = np.array(cells + [""] * len(self.gaps))
        return found

    def distances(self) -> dict[str, tuple[float, float]]:
        """Return each measure of distance, before and after. The one that was minimised comes first."""
        if self.journeys:
            return {"Mean journey": self.journeys.means, "Worst distance": self.worst}
        return {"Worst distance": self.worst}

    def json_fields(self) -> dict[str, Any]:
        """Return the result, without the table, as a dictionary for JSON."""
        before, after = self.journeys.means if self.journeys else (None, None)
        return {
            "existing": self.existing,
            "added": len(self.gaps),
            "worst_before": self.worst[0],
            "worst_after": self.worst[1],
            "mean_before": before,
            "mean_after": after,
            "unit": self.ground.unit or None,
            "warnings": as_dicts(self.warnings),
        }


def place_sites(
    data: Any,
    columns: Mapping[str, str],
    conventions: Conventions,
    boundary: Any,
    population: Any,
    add: Any,
    doses: Any,
    capacity: Any,
) -> Placement:
    """Read the existing sites from `data`, and place new ones.

    The number is `add`, or as many more as `doses` need at `capacity` each. With a `population` they minimise
    the mean journey. Otherwise each goes to the centre of the largest empty circle. They lie within
    `boundary`, or else the convex hull of the sites and the people.
    """
    conventions.refuse((*OF_SERIES, "revisions"), "sites")
    if unknown := set(columns) - set(TITLES):
        raise error("E505", f"sites have no column `{unknown.pop()}`", f"choose from {listed(TITLES)}")
    if "population" in columns and population is None:
        raise error(
            "E505", "a column is named for the population, but no file", f"give {option('population')}"
        )
    table, kind, coordinates, places = read_places(data, columns, conventions, "site")
    count = _number_to_add(len(places), add, doses, capacity)
    names, others = _names_and_columns(table, columns, coordinates)
    ground = kind(places)
    warnings = table.warnings
    points = ground.to_map(places)
    people = None if population is None else read_people(population, columns, conventions, ground)
    if boundary is not None:
        region = region_of(boundary, ground)
    else:
        region = hull_of(np.vstack([points, people.points]) if people else points)
    if count and not region.length:
        raise error(
            "E505", "all sites are in one place, so they span no region", f"give a {option('boundary')}"
        )
    hint = "check that both are in the same coordinates, and that GeoJSON has the longitude first"
    if (
        boundary is not None
        and not shapely.dwithin(region, shapely.points(points), 0.01 * region.length).any()
    ):
        warnings.append(Diagnostic("W601", "no site lies within the boundary", hint))
    cells = VoronoiCells(ground, points, region)
    added = []
    before = max(cells.widest()[0], 0.0)
    if people:
        warnings += people.warnings
        if _is_far(people, points):
            warnings.append(Diagnostic("W601", "the population lies far from all sites", hint))
        added = PMedianSearch(ground, people, points, None if boundary is None else region, count).placed()
    if people and len(added) < count:
        message = (
            f"{counted(count - len(added), 'new site')} would shorten no journey at any place that was "
            "tried, and fill the widest gaps"
        )
        warnings.append(Diagnostic("W601", message, "give the population at more points, or as polygons"))
    gaps = []
    for k in range(count):
        if k == len(added):
            added.append(cells.widest()[1])
        gaps.append(cells.add(added[k]))
    new = np.reshape(added, (-1, 2))
    return Placement(
        ground,
        names + [f"new site {len(places) + k + 1}" for k in range(count)],
        np.vstack([places, ground.from_map(new)]),
        len(places),
        gaps,
        (before, max(cells.widest()[0], 0.0)),
        cells,
        others,
        people and journeys_to(ground, people, np.vstack([points, new]), len(places)),
        warnings,
    )


def _is_far(people: People, sites: Vector) -> bool:
    """Return whether the boxes around the people and the sites lie far apart, for their sizes."""
    own, theirs = (shapely.envelope(shapely.multipoints(x)) for x in (people.points, sites))
    return bool(own.distance(theirs) > 2 * (own.length + theirs.length) > 0)


def _names_and_columns(
    table: TextTable, columns: Mapping[str, str], coordinates: list[int]
) -> tuple[list[str], list[tuple[str, list[str]]]]:
    """Return the sites' names, and the table's other columns except those an earlier result added."""
    titles = table.header.cells
    stale = _ADDED_TITLES if {"new", "distance"} <= set(titles) else ()
    cells = {
        k: [row.cells[k] for row in table.rows]
        for k, x in enumerate(titles)
        if k not in coordinates and x not in stale
    }
    named = table.column(columns["name"]) if "name" in columns else table.find_column(*TITLES["name"])
    if named is None:
        texts = [
            k
            for k, column_cells in cells.items()
            if 2 * len({x for x in column_cells if x and not is_number(x)}) > len(column_cells)
        ]
        named = min(texts, key=lambda k: "name" not in titles[k].lower(), default=None)
    if table.is_guessed and not all(x.isascii() for column_cells in cells.values() for x in column_cells):
        hint = table.conventions.remedy("encoding", ("cp1252",)) + ", or the file's true code page"
        table.warn("the file is not in Unicode, so its names are read as Windows-1252", hint)
    names = [f"site {k + 1}" if named is None else row.cells[named] for k, row in enumerate(table.rows)]
    return names, [(titles[k], column_cells) for k, column_cells in cells.items() if k != named and titles[k]]


def _number_to_add(existing: int, add: Any, doses: Any, capacity: Any) -> int:
    """Return how many sites to add."""
    if (add is None) == (doses is None) or (doses is None) != (capacity is None):
        raise error(
            "E505",
            "it is open how many sites to add",
            f"give {option('add')}, or else both {option('doses')} and {option('capacity')}",
        )
    if add is None:
        try:
            if not (0 <= float(doses) < math.inf and 0 < float(capacity) < math.inf):
                raise ValueError(doses)
            add = max(math.ceil(float(doses) / float(capacity) * (1 - 1e-14)) - existing, 0)
        except (TypeError, ValueError, OverflowError):
            raise error(
                "E505",
                f"{option('doses')} is {doses} and {option('capacity')} is {capacity}",
                "give positive numbers",
            ) from None
    if check_count("add", add, least=0) > _MOST_ADDED:
        raise error(
            "E505",
            f"{add:,} new sites are more than {_MOST_ADDED:,}",
            "check that doses and capacity are for the same time",
        )
    return int(add)
