"""Tables of known values, written in random ways and then damaged. `FUZZ=20000 pytest` tries more.

A whole table gives its values. A damaged one gives an error, a warning, or the values of its other cells.
"""

import csv
import datetime
import io
import os
import random
from typing import NamedTuple

import epiweeks
import numpy as np

import compartc

TRIES = int(os.environ.get("FUZZ", 0)) or 120
DAY = datetime.timedelta(days=1)
JUNK = [
    *"t date x total # sep=; é ٣ ² =1 [1 { 12:30 NA nan - <5 0 1 -3 1,5 1.000 5% 1e999 1e300".split(),  # noqa: SIM905
    *"99999999 2020-01-02 3/1/20 0001-01-01 9999-12-31 2024-W54 2024-Q5 202401 0-4 200+ age5".split(),  # noqa: SIM905
    *("", " ", '"', "\x00", "1 000", "31 Feb 2020", "9999-12-31 23:59:60", "0001-01-01 to 9999-12-31"),
]


class Case(NamedTuple):
    rows: list[list[str]]
    # The key of the value that each cell holds, by its row and column.
    keys: dict
    expected: dict
    # From a path to the values by their keys, and the warnings.
    read: object


def month_end(year, month):
    return datetime.date(year + month // 12, month % 12 + 1, 1) - DAY


def periods(rng, count):
    """Return the titles of the time, each period's cells and last day, and the options that they need."""
    first = datetime.date(2019, 1, 1) + rng.randrange(2000) * DAY
    kind = rng.choice(["day", "day", "week", "month", "quarter", "span"])
    if kind == "day":
        forms = {"%Y-%m-%d": {}, "%d %b %Y": {}, "%Y%m%d": {}, "%m/%d/%Y": {"dates": "mdy"}, "%Y|%m|%d": {}}
        form, options = rng.choice(list(forms.items()))
        days = [first + k * DAY for k in range(count)]
        title = rng.choice(
            ["year|month|day", "year|month|date"] if "|" in form else ["date", "Report date", "dt"]
        )
        return title.split("|"), [(f"{day:{form}}".split("|"), day) for day in days], options
    if kind == "span":
        length, form = rng.choice([2, 7, 14]), rng.choice(["{} to {}", "{}/{}", "{}|{}"])
        days = [(first + k * length * DAY, first + ((k + 1) * length - 1) * DAY) for k in range(count)]
        return (
            ["start", "end"] if "|" in form else ["when"],
            [(form.format(*x).split("|"), x[1]) for x in days],
            {},
        )
    options = {}
    if kind == "week":
        options["weeks"] = rng.choice(["iso", "mmwr"])
        week = epiweeks.Week.fromdate(first, "iso" if options["weeks"] == "iso" else "cdc")
        parts = [(x.year, x.week, x.enddate()) for x in (week + k for k in range(count))]
        title, form = rng.choice([("SE", "{}{:02}"), ("week", "{}-W{:02}"), ("year|week", "{}|{}")])
    else:
        size = 1 if kind == "month" else 3
        numbers = [divmod(first.month // size + k, 12 // size) for k in range(count)]
        parts = [(first.year + y, k + 1, month_end(first.year + y, size * (k + 1))) for y, k in numbers]
        forms = [("month", "{}{:02}"), ("when", "{}-M{:02}")] if size == 1 else [("when", "{}-Q{}")]
        title, form = rng.choice([*forms, (f"year|{kind}", "{}|{}")])
    return title.split("|"), [(form.format(y, k).split("|"), last) for y, k, last in parts], options


def series_case(rng):
    """Return counts of two regions, in full, without their zeros, or as a line list."""
    titles, times, options = periods(rng, rng.randint(4, 9))
    counts = {x: [rng.choice([0, 0, 1, 2, 3]) for _ in times] for x in ("North", "South")}
    counts["North"][1], counts["South"][0], counts["South"][-1] = 1, 1, 2
    layout = rng.choice(["full", "sparse"] if "end" in titles else ["full", "sparse", "line list"])
    rows, keys = [[*titles, "region", "id" if layout == "line list" else "x"]], {}
    for region, values in counts.items():
        for (cells, last), value in zip(times, values, strict=True):
            if layout == "line list":
                rows += [[*cells, region, f"p{len(rows) + k}"] for k in range(value)]
            elif value or layout == "full":
                keys[len(rows), len(titles) + 1] = last
                rows.append([*cells, region, str(value)])
    options |= {"sparse": {"missing": "zero"}, "line list": {"count": titles[-1]}}.get(layout, {})
    if rng.random() < 0.6:
        options, totals = options | {"where": {"region": "North"}}, counts["North"]
    else:
        options, totals = options | {"sum_over": "region"}, np.sum(list(counts.values()), axis=0)

    def read(path):
        table = compartc.table(path, reading=options)
        days, values = table[table.columns[0]], table[table.columns[-1]]
        return dict(zip(days.tolist(), values.tolist(), strict=True)), table.warnings

    return Case(rows, keys, {last: x for (_, last), x in zip(times, totals, strict=True)}, read)


def array_case(rng):
    """Return a vector or a matrix over an index, as a grid or with a row for each element."""
    labels = rng.choice([["a", "b", "c"], ["0-4", "5-9", "10+"], ["North", "South"]])
    shape = [len(labels)] * rng.choice([1, 2])
    values = {key: rng.randrange(11, 9000) / 4 for key in np.ndindex(*shape)}
    order, column = rng.sample(range(len(labels)), len(labels)), ""
    if rng.random() < 0.4:
        rows, column = [["k", "other", "x"] if shape[1:] else ["k", "x"]], ', "x"'
        rows += [[*(labels[k] for k in key), str(x)] for key, x in values.items()]
        keys = {(k, len(shape)): key for k, key in enumerate(values, 1)}
    elif len(shape) == 1:
        rows = [["country", *(labels[k] for k in order)], ["A", *(str(values[k,]) for k in order)]]
        keys = {(1, place): (k,) for place, k in enumerate(order, 1)}
    else:
        rows = [["k", *labels], *([labels[i], *(str(values[i, j]) for j in range(shape[1]))] for i in order)]
        keys = {(place, j + 1): (i, j) for place, i in enumerate(order, 1) for j in range(shape[1])}
    spec = (
        f"index k = {', '.join(f'{chr(34)}{x}{chr(34)}' for x in labels)}\n"
        f'param A[{", ".join("k" * len(shape))}] = read("x.csv"{column})\ncompartments X = sum(A)'
    )

    def read(path):
        model = compartc.loads(spec, folder=path.parent)
        return dict(np.ndenumerate(model.parameters["A"])), model.warnings

    return Case(rows, keys, values, read)


def as_bytes(rng, rows):
    text = io.StringIO()
    text.write(rng.choice(["", "", "# made up\n", "A title\n\n"]))
    quoting, ending = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), rng.choice(["\n", "\r\n"])
    csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting, lineterminator=ending).writerows(rows)
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), "replace")


def random_case(seed):
    rng = random.Random(seed)
    return rng, (series_case if seed % 3 else array_case)(rng)


def test_a_whole_table_gives_its_values(tmp_path):
    for seed in range(TRIES):
        rng, case = random_case(seed)
        (tmp_path / "x.csv").write_bytes(as_bytes(rng, case.rows))
        assert case.read(tmp_path / "x.csv")[0] == case.expected, seed


def test_a_damaged_cell_changes_no_other_value_in_silence(tmp_path):
    compared = 0
    for seed in range(TRIES):
        rng, case = random_case(seed)
        anywhere = rng.randrange(len(case.rows)), rng.randrange(len(case.rows[0]))
        row, column = rng.choice([anywhere, anywhere, *list(case.keys)[1:2]])
        rows = [list(cells) for cells in case.rows]
        rows[row][column] = rng.choice(JUNK if rng.random() < 0.5 else ["", "NA", "<5", "0", "1", "-3"])
        (tmp_path / "x.csv").write_bytes(as_bytes(rng, rows))
        try:
            found, warnings = case.read(tmp_path / "x.csv")
        except compartc.CompartcError as failure:
            assert all(x.hint and x.code != "E900" for x in failure.diagnostics), seed
            continue
        compared += 1
        assert not np.isinf(list(found.values())).any(), seed
        changed = [key for key, x in case.expected.items() if found.get(key, 0) != x]
        if (row, column) in case.keys:
            assert set(changed) <= {case.keys[row, column]}, seed
        else:  # a row may have moved to another time or label
            assert len(changed) <= 2 or warnings, seed
    assert compared > TRIES / 2
