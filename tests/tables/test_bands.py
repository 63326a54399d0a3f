import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import failure_of, outside

import compartc
from compartc.tables.bands import bands_of

FINE = [f"{5 * k}-{5 * k + 4}" for k in range(17)] + ["85+"]
INF = np.inf


def array(folder, axes, arguments, labels='"0-14", "15-64", "65+"'):
    text = f"index age = {labels}\nparam A[{axes}] = read({arguments})\ncompartments X = sum(A)"
    model = compartc.loads(text, folder=folder)
    return model.parameters["A"], [found.message for found in model.warnings]


@pytest.mark.parametrize(
    ("labels", "ends"),
    [
        ("00-04|05-14|15+", [0, 5, 15, INF]),
        ("A00-A04|A05-A14|A15+", [0, 5, 15, INF]),
        ("0-5|5-15|>15", [0, 5, 15, INF]),
        ("0-4|5-14|>14", [0, 5, 15, INF]),
        ("Under 1|1 to 4 years|5–14|15 and over", [0, 1, 5, 15, INF]),
        ("0|1-4|≥5", [0, 1, 5, INF]),
        ("[0,5)|[5,15)|[15,Inf)", [0, 5, 15, INF]),
        ("0|20|60", [0, 20, 60, INF]),
        ("1|2|3", []),
    ],
)
def test_labels(labels, ends):
    assert list(bands_of(labels.split("|")).values()) == list(zip(ends, ends[1:], strict=False))  # noqa: RUF007


@pytest.mark.parametrize("seed", range(8))
def test_a_regrouped_matrix_keeps_its_contacts_and_reciprocity(tmp_path, seed):
    random = np.random.default_rng(seed)
    ages, meetings = random.integers(1000, 9000, 90), random.random((18, 18))
    people = ages.reshape(18, 5).sum(axis=1)
    contacts = (meetings + meetings.T) * 1e4 / people[:, None]
    cuts = [0, *sorted(random.choice(range(1, 18), 3, replace=False)), 18]
    spans = list(zip(cuts, cuts[1:], strict=False))  # noqa: RUF007
    labels = ", ".join(f'"{5 * a}-{5 * b - 1}"' if b < 18 else f'"{5 * a}+"' for a, b in spans)
    frame, order = pd.DataFrame(contacts, FINE, FINE), random.permutation(18)
    by_year = pd.DataFrame({"age": range(90), "population": ages})
    (by_year if seed % 2 else pd.DataFrame({"band": FINE, "n": people})).to_csv(
        tmp_path / "p.csv", index=False
    )
    forms = [
        (frame.iloc[order], {}, ""),
        (frame, {"index": False}, ""),
        (frame, {"header": False}, ""),
        (frame.stack().rename("mean"), {}, '"mean", '),
    ]
    table, options, column = forms[seed // 2]
    table.to_csv(tmp_path / "c.csv", **options)
    found, said = array(tmp_path, "age, age", f'"c.csv", {column}"population=p.csv"', labels)
    sizes, _ = array(tmp_path, "age", '"p.csv"', labels)
    assert (sizes.tolist(), said) == ([people[a:b].sum() for a, b in spans], [])
    totals = sizes[:, None] * found
    assert_allclose(totals, totals.T)
    assert_allclose(
        totals, [[(people[:, None] * contacts)[a:b, c:d].sum() for c, d in spans] for a, b in spans]
    )


def test_the_matrix_of_the_united_kingdom(tmp_path):
    contacts = np.loadtxt(
        outside("data/United-Kingdom_country_level_M_overall_contact_matrix_18.csv"), delimiter=","
    )
    people = np.loadtxt(outside("data/United-Kingdom_country_level_age_distribution_18.csv"), delimiter=",")[
        :, 1
    ]
    pd.DataFrame({"age": FINE, "population": people}).to_csv(tmp_path / "p.csv", index=False)
    pd.DataFrame(contacts, FINE, FINE).to_csv(tmp_path / "c.csv")
    pd.DataFrame(contacts.T, FINE, FINE).to_csv(tmp_path / "t.csv")
    found, said = array(tmp_path, "age, age", '"c.csv", "population=p.csv"')
    assert np.add.reduceat(people, [0, 3, 13]) @ found.sum(axis=1) == pytest.approx(
        people @ contacts.sum(axis=1)
    )
    assert not said
    assert (
        "a column for the contacts of each"
        in array(tmp_path, "age, age", '"t.csv", "population=p.csv"')[1][0]
    )
    assert '"population=FILE"' in failure_of(array, tmp_path, "age, age", '"c.csv"').hint


@pytest.mark.parametrize(
    ("text", "arguments", "expected"),
    [
        ("age,deaths 00+,11 00-04,1 05-14,2 15-64,3 65-79,1 80+,4", ', "deaths"', [3, 3, 5]),
        ("age,x 00-14,0.1 15-64,0.2 65plus,0.5", "", [0.1, 0.2, 0.5]),
        ("age,ifr 0-4,0.1 5-14,0.4 15-64,0.2 65+,0.5", ', "population=p.csv"', [0.3, 0.2, 0.5]),
        ("age,x 0-4,0.1 5-14,0.4 15-64,0.2 65+,0.5", ', "regroup=sum"', [0.5, 0.2, 0.5]),
        ("c,age,n x,0-14,1 x,15-64,2 x,65+,3 y,0-14,9", ', "n", "where=c=x"', [1, 2, 3]),
        ("age,x 0-4,0.1 5-14,0.4 15-64,0.2 65+,0.5", "", "may not simply add up"),
        ("age,n 0-9,500 10-19,500 20-64,500 65+,500", ', "n"', "`10-19` does not nest"),
        ("age,n 0-4,500 10-14,500 15-64,500 65+,500", ', "n"', "do not cover all of `0-14`"),
        ("age,n 0-14,500 15-59,500 60+,500", ', "n"', "`60+` does not nest"),
        ("c,age,n x,0-14,1 x,15-64,2 x,65+,3 y,0-14,9", ', "n"', '"where=c=x"'),
    ],
)
def test_vectors(tmp_path, text, arguments, expected):
    (tmp_path / "p.csv").write_text("age,population\n0-4,100\n5-14,200\n15-64,300\n65+,50")
    (tmp_path / "x.csv").write_text(text.replace(" ", "\n"))
    if isinstance(expected, str):
        assert expected in str(failure_of(array, tmp_path, "age", f'"x.csv"{arguments}'))
    else:
        assert_allclose(array(tmp_path, "age", f'"x.csv"{arguments}')[0], expected)
