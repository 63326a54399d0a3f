"""A filter keeps the rows that the csv module finds, however a large file is quoted."""

import csv

import numpy as np
import pytest
from support import failure_of

import compartc
from compartc.tables import delimited

LABELS = ["a", "", "a b", "a,b", 'a "b"', "Süd", "x" * 8, "x" * 9, "x" * 16 + "1", "x" * 16 + "2", "a;"]


@pytest.mark.parametrize("seed", range(12))
def test_any_quoting(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 1500)
    random, path = np.random.default_rng(seed), tmp_path / "x.csv"
    labels = LABELS + [f"place {k}" for k in range(200)] * (seed % 2)
    notes = random.choice(["", "x", "two\nlines", 'a 5" tube'], 4000, p=[0.5, 0.494, 0.003, 0.003])
    rows = [(t, random.choice(labels), t % 7, note) for t, note in enumerate(notes)]
    order, wanted = random.permutation(4), random.choice(LABELS[2:], 2, replace=False).tolist()
    with path.open("w", encoding="utf-8", newline="") as file:
        quoting = [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC][seed % 3]
        writer = csv.writer(file, delimiter=",;\t"[seed // 4], quoting=quoting)
        writer.writerows([row[k] for k in order] for row in [("t", "s", "y", "note"), *rows])
    reading = {"where": {"s": wanted}, "sum_over": "s"}
    found = compartc.table(path, "y", reading=reading)
    assert found["t"].tolist() == [row[0] for row in rows if row[1] in wanted]
    assert (found["y"] == found["t"] % 7).all()


def test_a_fault_far_down_has_its_line(tmp_path):
    rows = [f"{t},{s},1" for t in range(30_000) for s in "ab"]
    rows[59_000] = "29500,a,many"
    (path := tmp_path / "x.csv").write_text("\n".join(["t,s,y", *rows]))
    assert failure_of(lambda: compartc.table(path, "y", reading={"where": "s=a"})).place.line == 59_002
