import datetime

import openpyxl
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
        (
            b"Beds in Jakarta, 2020\n\n# made up\nDATE;BEDS\n2 Mar 2020;2\n;\n1 "
            b"Maret 2020;1,5\nTotal;3,5\n\nSource: us"
        ),
        b"sep=|\nTanggal|beds\n01.03.2020|150%\n02.03.2020|2\n03.03.2020|NA\n",
        b'"date","beds"\n"1","Sunday, March 1st, 2020",1.5\n"2",2020-03-02T00:00:00Z,2\n',
        b"beds,date\n1.5,3/1/20\n2,3/2/20\n2,3/22/20\n",
        b"id,days,beds\n-,d,count\n7,0,1.5\n8,1,2\n,,3.5\n\nSource: Ministry of Health, 2020",
        b"date,beds\n43891,1.5\n20200302,2\n",
        b"t beds\n0.0e+00 1.5e+00\n1.0e+00 2.0e+00\n",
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
        ("date,beds\n03/04/2020,1", 2, "2020-03-04 or 2020-04-03"),
        ("date,beds\n13/03/2020,1\n03/14/2020,2", 3, "in the order dmy"),
        ("date,beds\n17,1", 2, "not a date"),
        ('t,beds\n0,"1,250"', 2, "1250 or 1.250"),
        ("t;beds\n0;1.250", 2, "1250 or 1.250"),
        ("t,beds\n0,950\n1,1.020", 3, "1020 or 1.020"),
        ("t,beds\n1,1,5\n2,2,5", 2, "3 cells"),
        ("date,beds\n2020-03-01,1,5", 2, "3 cells"),
        ("date,beds\n2020-03-01,1\n2020-03-01,2", 3, "appears twice"),
        ("beds\n1\n2", 1, "no column of times"),
        ("deaths,beds\n1,10\n4,20\n2,40", 1, "no column of times"),
        ("week,beds\n1,1", 1, "count weeks"),
        ("date,beds\n9999-12-31 23:59:60,1", 2, "not a time"),
        ("t\tbeds\n0\t8.000", 2, "8000 or 8.000"),
        ("t,beds,note\n0,950,\n1,1,050", 3, "spilt"),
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
    (tmp_path / "x.csv").write_text("t,beds\n2020,1\n2021,2")
    assert [found.code for found in compartc.loads(SPEC, folder=tmp_path).warnings] == ["W207"]


@pytest.mark.parametrize(
    ("cells", "delimiter", "option", "values"),
    [
        (['"1,250"', "980"], ",", "", [1250, 980]),
        (['"1,250"', '"12,345,678.5"'], ",", "", [1250, 12345678.5]),
        (["1.250", "0,5"], ";", "", [1250, 0.5]),
        (["1,250", "3"], ";", "", [1.25, 3]),
        (["1\u202f250,5", "−1'000"], "\t", "", [1250.5, -1000]),
        (['"1,25,000"', "0.125"], ",", "", [125000, 0.125]),
        (['"1,250"', "3"], ",", ', "decimal=comma"', [1.25, 3]),
        (["1.250", "3"], ";", ', "decimal=comma"', [1250, 3]),
    ],
)
def test_marks_in_numbers(tmp_path, cells, delimiter, option, values):
    (tmp_path / "x.csv").write_text(
        "".join(f"{t}{delimiter}{x}\n" for t, x in zip("t01", ["beds", *cells], strict=True))
    )
    model = compartc.loads(SPEC.replace('"beds"', f'"beds"{option}'), folder=tmp_path)
    assert model.simulate()["y"][:2].tolist() == values


def test_the_hint_names_what_settles_a_date(tmp_path, cli):
    (tmp_path / "x.csv").write_text("date,beds\n01/03/2020,1\n02/03/2020,2\n03/03/2020,4")
    assert '"dates=dmy"' in failure_of(compartc.loads, SPEC, folder=tmp_path).hint
    assert compartc.loads(SPEC.replace('"beds"', '"beds", "dates=dmy"')).simulate()["y"].tolist() == [1, 2, 4]
    assert "`--dates dmy` or `--dates mdy`" in cli("growth", "x.csv", "--column", "beds")[2]
    assert "Doubling time: 1\n" in cli("growth", "x.csv", "--column", "beds", "--dates", "dmy")[1]


def test_a_title_in_a_legacy_code_page(tmp_path):
    (tmp_path / "x.csv").write_bytes("t;Койки\n0;1,5\n".encode("cp1251"))
    assert compartc.loads(SPEC.replace("beds", "койки"), folder=tmp_path).simulate()["y"][0] == 1.5


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    rows = [["Beds"], [], ["Date", "Beds"], [datetime.date(2020, 3, 1), 1.234], ["2 March 2020", 950]]
    for row in rows:
        (book["2020"] if "2020" in book else book.create_sheet("2020")).append(row)
    book.save(tmp_path / "x.xlsx")
    spec = SPEC.replace("x.csv", "x.xlsx")
    assert compartc.loads(spec, folder=tmp_path).simulate()["y"].tolist() == [1.234, 950, 950]
    book.copy_worksheet(book["2020"])["B4"] = "=1+1"
    book.save(tmp_path / "x.xlsx")
    assert '"sheet=2020"' in failure_of(compartc.loads, spec, folder=tmp_path).hint
    copy = spec.replace('"beds"', '"beds", "sheet=2020 copy"')
    assert "`=1+1` is not a number" in failure_of(compartc.loads, copy, folder=tmp_path).message


@pytest.mark.parametrize(
    "content",
    [
        "Contacts\nAdult;who;Child;note\n4;adult;3;a guess\n2,5;CHILD;1;\n",
        "adult,child\n4,3\n2.5,1",
        "adult,4,3\nchild,2.5,1",
    ],
)
def test_a_grid_in_another_order(tmp_path, content):
    (tmp_path / "c.csv").write_text(content)
    text = 'index age = child, adult\nparam C[age, age] = read("c.csv")\ncompartments X = sum(C)'
    assert compartc.loads(text, folder=tmp_path).parameters["C"].tolist() == [[1, 2.5], [3, 4]]
