import itertools

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from support import FAULTS, failure_of

import compartc

CORNERS = {"x": [0, 100, 0], "y": [0, 0, 100]}


def features(*pairs):
    return {
        "type": "FeatureCollection",
        "features": [
            {"type": "Feature", "geometry": x.__geo_interface__, "properties": {"POP": n}} for x, n in pairs
        ],
    }


def test_names_and_other_columns_stay(tmp_path):
    text = (
        (FAULTS / "tables/sites_names.csv").read_text().replace("\n", ",007\n").replace("LON,007", "LON,code")
    )
    (tmp_path / "s.csv").write_text(text + "Planned,,,008\n")
    sites = compartc.sites(tmp_path / "s.csv", 1)
    assert sites["name"].tolist() == ["North clinic", "West clinic", "South clinic", "new site 4"]
    assert sites["code"].tolist() == ["007", "007", "007", ""]
    assert [(x.code, x.place.line) for x in sites.warnings] == [("W601", 5)]
    sites.save(tmp_path / "more.csv")
    assert compartc.sites(tmp_path / "more.csv", 1).columns == sites.columns


@pytest.mark.parametrize("seed", range(5))
def test_new_sites_are_at_a_local_optimum_and_near_the_best_of_all_homes(seed):
    random = np.random.default_rng(seed)
    homes, counts = random.uniform(0, 100, (25, 2)), random.integers(1, 1000, 25)
    before = cdist(homes, np.transpose(list(CORNERS.values()))).min(axis=1)

    def mean(new):
        return np.average(
            np.minimum(before, cdist(homes, np.reshape(new, (-1, 2))).min(axis=1)), weights=counts
        )

    sites = compartc.sites(CORNERS, 3, population={"x": homes[:, 0], "y": homes[:, 1], "people": counts})
    new = np.column_stack([sites["x"], sites["y"]])[3:]
    assert (sites.mean_before, sites.mean_after) == pytest.approx(
        (np.average(before, weights=counts), mean(new))
    )
    assert sites.mean_after <= min(map(mean, itertools.combinations(homes, 3))) * 1.005
    assert sites.mean_after <= minimize(mean, new.ravel(), method="Nelder-Mead").fun * (1 + 1e-4)
    assert sites["served"].sum() == counts.sum()


def test_polygons_and_a_boundary():
    people = features((shapely.box(200, 200, 210, 210), 900), (shapely.box(0, 40, 10, 50), 1))
    sites = compartc.sites(CORNERS, 1, population=people)
    assert_allclose([sites["x"][-1], sites["y"][-1]], 205, atol=0.01)
    alone = compartc.sites(CORNERS, 1, population=features((shapely.box(200, 200, 210, 210), 900)))
    assert alone.mean_after == pytest.approx(10 * (2**0.5 + np.arcsinh(1)) / 6, rel=1e-3)
    sites = compartc.sites(
        CORNERS, 1, population=people, boundary=shapely.box(0, 0, 150, 300).__geo_interface__
    )
    assert_allclose([sites["x"][-1], sites["y"][-1]], [150, 205], atol=0.3)


def test_on_the_globe():
    people = features((shapely.Point(10, 61), 5), (shapely.Point(10, 59), 1))
    sites = compartc.sites({"lon": [10, 11], "lat": [60, 60]}, 3, population=people)
    assert (sites.mean_before, sites.mean_after) == pytest.approx((111.195, 0), abs=1e-3)
    assert_allclose(sorted(sites["latitude"][2:4]), [59, 61])
    assert "1 new site would shorten no journey" in sites.warnings[0].message


@pytest.mark.parametrize(
    ("people", "words"),
    [
        ({"x": [1], "y": [1], "area": [3]}, "no column `population`"),
        ({"lon": [1], "lat": [1], "pop": [3]}, "as the sites have"),
        ({"x": [1], "y": [1], "pop": [-3]}, "negative"),
        ({"x": [1], "y": [1], "pop": [0]}, "nobody lives"),
        (features((shapely.Point(1, 1), "many")), "feature 1"),
        (features(), "no property"),
    ],
)
def test_a_bad_population(people, words):
    assert words in failure_of(compartc.sites, CORNERS, 1, population=people).message


@pytest.mark.parametrize("last", ["Total,,,,60", "Total,7,7,,60"])
def test_only_a_row_of_totals_is_passed_over(tmp_path, last):
    rows = ["name,x,y,lockdown,pop", "Sum,3,0,part,10", "b,0,4,total,20", "c,4,3,part,30", last]
    (path := tmp_path / "p.csv").write_text("\n".join(rows))
    sites = compartc.sites({"x": [0], "y": [0]}, 0, population=path)
    assert sites.mean_before == pytest.approx((3 * 10 + 4 * 20 + 5 * 30) / 60)
