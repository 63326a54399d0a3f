"""Contact matrices of each kind, grids without labels, and vectors across a row."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import failure_of

import compartc

BANDS = ["0-4", "5-14", "15-64", "65+"]
PEOPLE = np.array([50, 150, 600, 200])
TOTALS = np.array([[100, 75, 300, 20], [75, 1200, 900, 120], [300, 900, 5400, 600], [20, 120, 600, 400]])
# What the totals are divided by, from the people in each band.
KINDS = {
    '"contacts=per-person"': lambda n: n[:, None],
    '"participants=columns"': lambda n: n[None, :],
    '"contacts=per-pair"': lambda n: np.outer(n, n),
    '"contacts=total"': lambda n: 1,
}


def read(folder, arguments, axes="age, age", labels='"0-14", "15+"'):
    text = f"index age = {labels}\nindex place = home, work\nparam A[{axes}] = read({arguments})"
    model = compartc.loads(f"{text}\ncompartments X[place] = sum(A)", folder=folder)
    return model.parameters["A"], [found.code for found in model.warnings]


@pytest.fixture
def folder(tmp_path):
    pd.DataFrame({"age": BANDS, "population": PEOPLE}).to_csv(tmp_path / "p.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(("kind", "seed"), list(itertools.product(KINDS, range(3))))
def test_each_kind_keeps_the_total_contacts(tmp_path, kind, seed):
    random = np.random.default_rng(seed)
    people, rates = random.permutation([1, 3, 5, 9]) * 10 ** (3 + seed), random.uniform(1, 3, (4, 4))
    totals = (rates + rates.T) * np.outer(people, people) * 3 / people.sum()
    pd.DataFrame({"age": BANDS, "population": people}).to_csv(tmp_path / "p.csv", index=False)
    frame = pd.DataFrame(totals / KINDS[kind](people), BANDS, BANDS)
    if seed == 2:
        frame.to_csv(tmp_path / "c.csv", header=False, index=False)
    else:
        frame.iloc[random.permutation(4)].to_csv(tmp_path / "c.csv")
    expected = totals.reshape(2, 2, 2, 2).sum(axis=(1, 3)) / KINDS[kind](people.reshape(2, 2).sum(axis=1))
    stated, warnings = read(tmp_path, f'"c.csv", "population=p.csv", {kind}')
    assert_allclose(stated, expected)
    assert warnings == []
    inferred, warnings = read(tmp_path, '"c.csv", "population=p.csv"')
    assert_allclose(inferred, expected)
    assert warnings == ([] if "per-person" in kind else ["W503"])


def test_r0_from_contacts_per_pair(folder):
    pd.DataFrame(TOTALS / np.outer(PEOPLE, PEOPLE), BANDS, BANDS).to_csv(folder / "c.csv")
    spec = """index age = "0-14", "15+"
param pop[age] = read("p.csv", "population"), c[age, age] = read("c.csv", "population=p.csv")
compartments S[a in age] = pop[a], I[age] = 1e-6, R[age]
S[a] -> I[a] @ 0.03 * sum(c[a, b] * I[b] for b in age)
I[a] -> R[a] @ 0.2"""
    expected = np.linalg.eigvals(0.15 * np.array([[1450, 1340], [1340, 7000]]) / [200, 800]).max()
    assert compartc.loads(spec, folder=folder).analyze().r0.value == pytest.approx(expected)


def test_totals_need_no_population_and_other_kinds_ask_for_it(folder):
    pd.DataFrame(TOTALS, BANDS, BANDS).to_csv(folder / "c.csv")
    for options in ('"contacts=total"', '"regroup=sum"', '"regroup=sum", "population=p.csv"'):
        assert read(folder, f'"c.csv", {options}')[0].tolist() == [[1450, 1340], [1340, 7000]]
    assert '"contacts=total"' in failure_of(read, folder, '"c.csv"').hint
    assert '"population=FILE"' in failure_of(read, folder, '"c.csv", "contacts=per-pair"').hint
    assert failure_of(read, folder, '"c.csv", "contacts=total", "participants=rows"').code == "E505"
    assert failure_of(read, folder, '"p.csv", "contacts=total"', "age").code == "E505"


def test_finer_bands_among_other_columns(folder):
    frame = pd.DataFrame(TOTALS, columns=BANDS).assign(age=BANDS, note="checked", **{"": ""})
    frame.to_csv(folder / "c.csv", index=False)
    assert read(folder, '"c.csv", "contacts=total"')[0].tolist() == [[1450, 1340], [1340, 7000]]


def test_a_stated_kind_that_the_numbers_contradict(folder):
    pd.DataFrame(TOTALS / PEOPLE[:, None], BANDS, BANDS).to_csv(folder / "c.csv")
    for option in ('"contacts=per-pair"', '"participants=columns"'):
        assert read(folder, f'"c.csv", "population=p.csv", {option}')[1] == ["W503"]


def test_a_matrix_for_each_setting(folder):
    each = pd.DataFrame(TOTALS / np.outer(PEOPLE, PEOPLE), BANDS, BANDS).stack()
    pd.concat({"home": each / 4, "work": each * 3 / 4}).rename("c").to_csv(folder / "c.csv")
    found, _ = read(folder, '"c.csv", "c", "population=p.csv"', "place, age, age")
    assert_allclose(4 * found[0] * np.outer([200, 800], [200, 800]), [[1450, 1340], [1340, 7000]])


@pytest.mark.parametrize(
    "matrix", ["2,1,1 1,3,1 1,1,4", "V1,V2,V3 2,1,1 1,3,1 1,1,4", ",0,1,2 0,2,1,1 1,1,3,1 2,1,1,4"]
)
@pytest.mark.parametrize(
    "people", ["age,population 0-4,100 15+,600 5-14,300", "total,age0,age5,age15 1000,100,300,600"]
)
def test_a_grid_without_labels_has_the_bands_of_the_population(tmp_path, matrix, people):
    (tmp_path / "c.csv").write_text(matrix.replace(" ", "\n"))
    (tmp_path / "p.csv").write_text(people.replace(" ", "\n"))
    assert read(tmp_path, '"c.csv", "population=p.csv"')[0].tolist() == [[3.75, 1], [2, 4]]


def test_single_years_without_headers(tmp_path):
    people = np.arange(1000, 150, -10)
    np.savetxt(tmp_path / "p.csv", np.column_stack([range(85), people]), delimiter=",", fmt="%d")
    np.savetxt(tmp_path / "c.csv", np.tile(people / 5000, (85, 1)), delimiter=",")
    found, warnings = read(tmp_path, '"c.csv", "population=p.csv"')
    assert_allclose(found, np.tile([people[:15].sum() / 5000, people[15:].sum() / 5000], (2, 1)))
    assert warnings == []


def test_a_grid_that_fits_neither_index_nor_population(folder):
    (folder / "c.csv").write_text("2,1,1\n1,3,1\n1,1,4")
    assert "as many bands" in failure_of(read, folder, '"c.csv", "population=p.csv"').hint


def test_a_vector_across_a_row(tmp_path):
    (tmp_path / "p.csv").write_text("country,year,age0,age5,age10\nA,2020,10,20,30\nB,2020,400,50,60")
    found, warnings = read(tmp_path, '"p.csv", "where=country=B"', "age", '"0-4", "5-9", "10+"')
    assert (found.tolist(), warnings) == ([400, 50, 60], [])
    assert read(tmp_path, '"p.csv", "where=country=B"', "age", '"0-9", "10+"')[0].tolist() == [450, 60]
    assert '"where=country=A"' in failure_of(read, tmp_path, '"p.csv"', "age", '"0-9", "10+"').hint
    (tmp_path / "r.csv").write_text("country,0-4,5-9,10+\nA,1,1,1\nB,0.9,0,0.5")
    found, _ = read(tmp_path, '"r.csv", "where=country=B", "population=p.csv"', "age", '"0-9", "10+"')
    assert_allclose(found, [0.8, 0.5])
    (tmp_path / "x.csv").write_text("year,work,home,school\n2020,1,2,3")
    found, warnings = read(tmp_path, '"x.csv"', "place")
    assert (found.tolist(), warnings) == ([2, 1], ["W601"])
