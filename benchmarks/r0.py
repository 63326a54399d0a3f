"""from the text of a model to its R0 as a SymPy expression, with nothing cached"""

import functools
import itertools

from sympy.core.cache import clear_cache

import compartc
from benchmarks.measure import installed, print_table, seconds
from tests.classics import CLASSICS

_FRESH = itertools.count()


def ours(spec: str) -> object:
    clear_cache()
    return compartc.loads(f"{spec}# {next(_FRESH)}").analyze().r0.formula


def peers(equations: dict[str, str], **options: object) -> object:
    from pyr0compute import R0Model

    clear_cache()
    return R0Model(equations, **options).R0


def main() -> None:
    if not installed("pyr0compute"):
        return
    rows, totals = [], {"compartc": 0.0, "pyR0compute": 0.0}
    for name, classic in CLASSICS.items():
        model = compartc.loads(classic.spec)
        analysis = model.analyze()
        equations = {x: str(analysis.equations[x]) for x in analysis.dfe.values}
        options: dict[str, object] = {"infected": list(analysis.infected)}
        if any("initial total" in note for note in analysis.assumptions):
            options["dfe"] = {x: str(formula) for x, formula in analysis.dfe.formulas.items()}
        jobs = {"compartc": functools.partial(ours, classic.spec)}
        try:
            formula = peers(equations, **options)
            value = float(
                formula.subs({symbol: model.parameters[symbol.name] for symbol in formula.free_symbols})
            )
            note = "" if abs(value / analysis.r0.value - 1) < 1e-9 else "it counts other flows as new"
            jobs["pyR0compute"] = functools.partial(peers, equations, **options)
        except Exception as failure:
            note = f"it fails: {type(failure).__name__}"
        times = seconds(jobs, rounds=5, least=0)
        mine, theirs = times["compartc"], times.get("pyR0compute")
        if theirs:
            totals = {who: total + times[who] for who, total in totals.items()}
        rows.append(
            [
                name,
                f"{1e3 * mine:.0f}",
                *([f"{1e3 * theirs:.0f}", f"{theirs / mine:.1f}×"] if theirs else "––"),
                note,
            ]
        )
    mine, theirs = totals.values()
    rows.append(
        ["all that both solve", f"{1e3 * mine:.0f}", f"{1e3 * theirs:.0f}", f"{theirs / mine:.1f}×", ""]
    )
    print_table(["Model", "compartc, ms", "pyR0compute, ms", "Speed", "Note on the peer"], rows)
