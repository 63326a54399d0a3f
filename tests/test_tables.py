import pytest
from support import failure_of

import compartc

SPEC = 'time 0 to 2 from 2020-03-01\ncompartments X = 1\ninput x = read("x.csv", "beds")\noutput y = x'


@pytest.mark.parametrize(
    "content",
    [
        b"date,beds\n2020-03-01,1.5\n2020-03-02,2\n",
        b"\xef\xbb\xbfDate;Beds\r\n2020-03-01;1.5\r\n\r\n2020-03-02;2",
        "day\tbeds\n0\t1.5\n1\t2\n".encode("utf-16"),
        b'"","date","beds"\n"1",2020-03-01,1.5\n"2",2020-03-02,2\n',
    ],
)
def test_series(tmp_path, content):
    (tmp_path / "x.csv").write_bytes(content)
    assert compartc.loads(SPEC, folder=tmp_path).simulate()["y"].tolist() == [1.5, 2, 2]


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        ("date,bed\n2020-03-01,1", 3, "no column `beds`"),
        ("date,beds\n2020-03-01,1\n2020-03-02,many", 3, "`many` is not a number"),
        ("date,beds\n03/04/2020,1", 2, "not a time or a date"),
        ("date,beds\n43891,1", 2, "not a date"),
        ("date,beds\n2020-03-01,1,5", 2, "3 cells"),
        ("date,beds\n2020-03-01,1\n2020-03-01,2", 3, "stands twice"),
        ("beds\n1\n2", 1, "no column of times"),
        ("", 3, "is empty"),
    ],
)
def test_a_bad_table_is_placed(tmp_path, content, line, words):
    (tmp_path / "x.csv").write_text(content)
    found = failure_of(compartc.loads, SPEC, folder=tmp_path)
    assert (found.code, found.place.line) == ("E503", line)
    assert words in found.message


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("p.json", '{"beta": 0.3,}', "not valid JSON"),
        ("p.json", '{"beta": 0.3, "beta": 0.4}', "given twice"),
        ("p.json", "[1]", "does not hold names"),
        ("p.json", '{"beta": NaN}', "finite number"),
        ("p.csv", "beta,0.3", "`name` and `value`"),
        ("p.csv", "name,value\nbta,0.3", "no parameter"),
    ],
)
def test_a_bad_parameter_file(tmp_path, name, content, words):
    (tmp_path / name).write_text(content)
    assert words in failure_of(compartc.load("sir").simulate, tmp_path / name).message


def test_a_series_that_misses_the_run(tmp_path):
    (tmp_path / "x.csv").write_text("year,beds\n2020,1\n2021,2")
    assert [found.code for found in compartc.loads(SPEC, folder=tmp_path).warnings] == ["W207"]
