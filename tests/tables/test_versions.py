"""Tables with a column `as_of`, read as they were known at a date."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from support import failure_of, outside

import compartc

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

SNAPSHOTS = """as_of,date,region,cases
2024-01-10,2024-01-06,North,8
2024-01-10,2024-01-06,South,3
2024-01-17,2024-01-06,North,10
2024-01-17,2024-01-06,South,3
2024-01-17,2024-01-13,North,15
2024-01-17,2024-01-13,South,5
2024-01-24,2024-01-06,North,10
2024-01-24,2024-01-06,South,3
2024-01-24,2024-01-13,North,20
2024-01-24,2024-01-13,South,5
2024-01-24,2024-01-20,North,21
2024-01-24,2024-01-20,South,9
"""
LINES = SNAPSHOTS.splitlines(keepends=True)
CHANGES = "".join(line for k, line in enumerate(LINES) if all(line[10:] != x[10:] for x in LINES[:k]))
WIDE = """region,as_of,2024-01-06,2024-01-13,2024-01-20
North,2024-01-10,8,,
South,2024-01-10,3,,
North,2024-01-17,10,15,
South,2024-01-17,3,5,
North,2024-01-24,10,20,21
South,2024-01-24,3,5,9
"""
LAYOUTS = {
    "snapshots": SNAPSHOTS,
    "changes": CHANGES,
    "newest first": LINES[0] + "".join(CHANGES.splitlines(keepends=True)[:0:-1]),
    "codes": CHANGES.replace("North", "11").replace("South", "12"),
    "wide": WIDE,
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "data.csv").write_text(text)
        return tmp_path / "data.csv"

    return save


def values(data, as_of=None, **reading):
    table = compartc.table(data, as_of=as_of, reading=reading)
    return table[table.columns[-1]].tolist()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_what_was_known(saved, layout):
    path = saved(LAYOUTS[layout])
    north = {"region": "11" if layout == "codes" else "North"}
    assert values(path, "2024-01-10", where=north) == [8]
    assert values(path, "2024-01-23", where=north) == [10, 15]
    assert values(path, where=north) == [10, 20, 21]
    assert values(path, "2024-01-17", sum_over="region") == [13, 20]
    assert values(path, "2030-01-01", sum_over="region") == [13, 25, 30]
    assert values(path, "2024-01-17", sum_over="region", cumulative="cases") == [7]
    assert values(path, "2024-01-17", sum_over="region", sum_every=14) == [33]
    assert values(path, "2024-01-17", where=north, missing="zero") == [10, 15]
    assert sorted(values(path, "2024-01-17")) == [3, 5, 10, 15]


def test_a_dropped_row_stands_and_an_empty_cell_withdraws_its_value(saved):
    path = saved("as_of,t,y\n2024-01-01,1,5\n2024-01-01,2,6\n2024-01-01,3,7\n2024-01-02,2,\n2024-01-02,3,8\n")
    np.testing.assert_array_equal(values(path), [5, np.nan, 8])


def test_a_snapshot_that_drops_rows_gets_a_warning(saved):
    def warnings(text):
        return [x.message for x in compartc.table(saved(text), reading={"sum_over": "region"}).warnings]

    assert not warnings(SNAPSHOTS) + warnings(CHANGES)
    assert not warnings(SNAPSHOTS.replace("06,South,3\n2024-01-17", "06,SOUTH,3\n2024-01-17"))
    (message,) = warnings(SNAPSHOTS.replace("2024-01-24,2024-01-06,South,3\n", ""))
    assert "lacks 1 earlier row" in message


def test_labels_that_report_on_different_days_do_not_replace_each_other(saved):
    path = saved(
        "as_of,date,region,status,y\n2024-01-02,2024-01-01,A,new,5\n"
        "2024-01-03,2024-01-01,B,new,7\n2024-01-04,2024-01-01,A,final,6\n"
    )
    assert values(path, sum_over="region") == [13]


def test_zeros_reach_only_as_far_as_was_known(saved):
    path = saved(
        "as_of,date,region,y\n2024-01-05,2024-01-01,A,5\n2024-01-05,2024-01-02,A,1\n"
        "2024-01-05,2024-01-03,B,2\n2024-01-09,2024-01-05,B,7\n"
    )
    assert values(path, "2024-01-08", where={"region": "A"}, missing="zero") == [5, 1, 0]
    assert values(path, where={"region": "A"}, missing="zero") == [5, 1, 0, 0, 0]


def test_each_version_of_a_line_list_is_the_whole_list(saved):
    first = "as_of,onset\n" + "2024-01-03,2024-01-01\n" * 3
    path = saved(first + "2024-01-04,2024-01-01\n" * 4 + "2024-01-04,2024-01-02\n")
    assert (values(path, "2024-01-03", count="onset"), values(path, count="onset")) == ([3], [4, 1])
    fault = failure_of(values, saved(first + "2024-01-04,2024-01-02\n"), count="onset")
    assert (fault.code, fault.place.line) == ("E510", 5)


def test_frames_parquet_gzip_and_specs(saved, tmp_path):
    frame = pd.read_csv(saved(CHANGES), parse_dates=["as_of", "date"])
    frame.to_parquet(tmp_path / "data.parquet")
    (tmp_path / "data.csv.gz").write_bytes(gzip.compress(CHANGES.encode()))
    for data in (frame, tmp_path / "data.parquet", tmp_path / "data.csv.gz"):
        for day in (pd.Timestamp("2024-01-17"), np.datetime64("2024-01-20")):
            assert values(data, day, sum_over="region") == [13, 20]
            assert values(data, day, where={"region": "North"}) == [10, 15]
    (tmp_path / "a.comp").write_text(
        "time 0 to 20 from 2024-01-06\ncompartments X\n-> X : 1\noutput seen = u\n"
        'input u = read("data.csv", "cases", "where=region=North", "as-of=2024-01-17")'
    )
    assert compartc.load(tmp_path / "a.comp").simulate()["seen"][-1] == 15


def test_versions_with_hours_and_with_numbers(saved):
    path = saved("as_of,t,y\n2024-01-01 09:00,1,5\n2024-01-01 17:00,1,6\n2024-01-02 09:00,1,7\n")
    assert [values(path, x) for x in ("2024-01-01T09:00", "2024-01-01", None)] == [[5], [6], [7]]
    path = saved("as_of,t,y\n1,1,5\n2,1,6\n2,2,3\n")
    assert [values(path, x) for x in (1.5, 2)] == [[5], [6, 3]]


def test_as_of_is_an_ordinary_column_where_it_cannot_be_a_version(saved):
    path = saved("as_of,cases\n2024-01-01,5\n2024-01-02,9\n")
    assert values(path) == [5, 9]
    assert failure_of(values, path, "2024-01-01").code == "E510"
    assert values(saved(CHANGES), sum_over=["as_of", "region"]) == [21, 40, 30]


@pytest.mark.parametrize(
    ("text", "as_of", "words"),
    [
        (SNAPSHOTS, "2024-01-09", "its first is of 2024-01-10"),
        (SNAPSHOTS, "2024-02-30", "is not a date"),
        (SNAPSHOTS, "03/04/2024", "is not a date"),
        ("date,cases\n2024-01-01,3\n", "2024-01-09", "has no versions"),
        (SNAPSHOTS + ",2024-01-27,North,4\n", None, "this row has no `as_of`"),
        (SNAPSHOTS + "latest,2024-01-27,North,4\n", None, "`latest` is not the date of a version"),
    ],
)
def test_errors(saved, text, as_of, words):
    fault = failure_of(values, saved(text), as_of)
    assert fault.code == "E510"
    assert words in f"{fault.message} {fault.hint}"


def test_faults_point_into_the_file(saved):
    path = saved(SNAPSHOTS + "2024-01-24,2024-01-20,North,22\n")
    assert values(path, "2024-01-17", sum_over="region") == [13, 20]
    place = failure_of(values, path, sum_over="region").place
    assert (place.line, place.column) == (14, 12)


def test_the_version_is_shown(saved, tmp_path):
    table = compartc.table(saved(SNAPSHOTS), as_of="2024-01-20")
    table.save(tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_text())["as_of"] == "2024-01-17"
    assert "Version:  as of 2024-01-17" in table._reading_lines()
    growth = compartc.growth(saved(SNAPSHOTS), "cases", reading={"sum_over": "region"})
    assert "2024-01-24" in next(x.message for x in growth.warnings if x.code == "W618")


def test_the_hubs_file_against_pandas():
    path = outside("hubs/covid_admissions.csv.gz")
    frame = pd.read_csv(path, dtype={"location": str})
    known = frame[frame.as_of == "2025-04-02"].sort_values(["date", "location"])
    table = compartc.table(path, as_of="2025-04-05")
    assert table["location"].tolist() == known.location.tolist()
    assert table["value"].tolist() == known.value.tolist()
