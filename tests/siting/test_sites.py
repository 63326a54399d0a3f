import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.spatial import KDTree
from support import failure_of

import compartc

RING = [[[0, 0], [9, 0], [9, 4], [4, 4], [4, 9], [0, 9], [0, 0]], [[1, 1], [3, 1], [3, 3], [1, 3], [1, 1]]]


def assert_furthest(places, count, region, distances, slack):
    """Each of the last `count` places, against a fine grid over the region."""
    left, bottom, right, top = region.bounds
    grid = np.stack(
        np.meshgrid(np.linspace(left, right, 300), np.linspace(bottom, top, 300)), axis=-1
    ).reshape(-1, 2)
    grid = np.vstack(
        [
            grid[shapely.intersects_xy(region, *grid.T)],
            shapely.get_coordinates(region.segmentize((right - left) / 300)),
        ]
    )
    nearest = distances(places[:-count], grid)
    for k in range(len(places) - count, len(places)):
        assert region.distance(shapely.Point(places[k])) < 1e-4
        assert -1e-4 * slack < distances(places[:k], places[k : k + 1])[0] - nearest.max() < slack
        nearest = np.minimum(nearest, distances(places[k : k + 1], grid))


def flat(sites, points):
    return KDTree(sites).query(points)[0]


def haversine(sites, points):
    (x, y), (u, v) = np.radians(points).T[..., None], np.radians(sites).T
    return (
        2
        * 6371.0088
        * np.arcsin(np.sqrt(np.sin((y - v) / 2) ** 2 + np.cos(y) * np.cos(v) * np.sin((x - u) / 2) ** 2)).min(
            axis=1
        )
    )


def test_the_jakarta_sites():
    found = compartc.sites("jakarta_sites.csv", doses=109_150, capacity=600)
    places = np.column_stack([found["x"], found["y"]])
    assert (len(found), found.added) == (182, 52)
    assert_furthest(places, 52, shapely.MultiPoint(places[:130]).convex_hull, flat, 25)
    assert found.worst_before == pytest.approx(flat(places[:130], places[130]))
    assert found.worst_after <= found["distance"][-1]
    assert found.plot().get_xlabel() == "x"


@pytest.mark.parametrize(
    "sites", [[(8, 1)], [(0, 0), (0, 0), (2, 2), (30, 30)], [(x, y) for x in (0, 3, 6) for y in (0, 3, 6)]]
)
def test_a_boundary_with_a_hole(sites):
    boundary = {
        "type": "FeatureCollection",
        "features": [{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": RING}}],
    }
    found = compartc.sites(dict(zip("xy", np.transpose(sites), strict=True)), 15, boundary=boundary)
    assert_furthest(
        np.column_stack([found["x"], found["y"]]), 15, shapely.Polygon(RING[0], RING[1:]), flat, 0.03
    )


def test_longitude_and_latitude():
    ring = np.array(RING[0]) * 2 + [10, 50]
    found = compartc.sites(
        {"Lat": [52, 60], "lon": [12, 15]}, 8, boundary={"type": "Polygon", "coordinates": [ring.tolist()]}
    )
    assert_furthest(
        np.column_stack([found["longitude"], found["latitude"]]), 8, shapely.Polygon(ring), haversine, 5
    )


def test_sites_on_a_line_and_in_one_place():
    found = compartc.sites({"x": [0, 0.1, 0.1, 0.9], "y": [0, 0.3, 0.3, 2.7]}, 1)
    assert_allclose([found["x"][-1], found["y"][-1]], [0.5, 1.5])
    assert "give a `boundary`" in failure_of(compartc.sites, {"x": [1, 1], "y": [2, 2]}, 1).hint
    assert compartc.sites({"x": [0, 1], "y": [0, 1]}, doses=600, capacity=600).added == 0
