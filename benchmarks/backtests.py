"""Rt and forecasts two weeks ahead, for Jakarta in 2020 and Italy's first wave, beside a naive baseline"""

from collections.abc import Iterator

import compartc
from benchmarks.fit import DATA
from benchmarks.measure import print_table
from compartc.resources import SPECS

ITALY = DATA.with_name("dpc_nazionale.csv")


def _rows() -> Iterator[list[object]]:
    text = (SPECS / "jakarta_rt.comp").read_text()
    cases = [("Jakarta", text, "jakarta_2020.csv", {})]
    if ITALY.exists():
        italy = text.replace("2020-02-29", "2020-02-23").replace("10_915_000", "60_000_000")
        cases.append(
            (
                "Italy",
                italy.replace("lognormal(10, 2)", "lognormal(300, 2)"),
                ITALY,
                {"infected": "nuovi_positivi"},
            )
        )
    for place, spec, data, columns in cases:
        found = compartc.loads(spec).forecast(data, ahead=14, backtest=True, varying="beta", columns=columns)
        scores, curve = found.scores["infected"], found.posterior.varying
        naive, below = scores["baseline"], curve["date"][curve["Rt"] < 1][0]
        rt = (
            f"{curve['Rt'][k]:.2f} ({curve['Rt_low'][k]:.2f} to {curve['Rt_high'][k]:.2f})" for k in (7, -1)
        )
        covered = (f"{scores[x]:.0%} / {naive[x]:.0%}" for x in ("coverage_50", "coverage_90"))
        yield [place, *rt, below, f"{scores['wis']:.0f} / {naive['wis']:.0f}", *covered]


def main() -> None:
    titles = ["Cases in", "Rt on day 7", "Rt on the last day", "First below 1", "WIS: model / baseline"]
    print_table([*titles, "50% intervals covered", "90% covered"], _rows())
