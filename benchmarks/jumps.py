"""exact stochastic runs on one core: an SIR of 100,000 against rebop, and SEIR in 16 ages and many patches"""

import itertools
from collections.abc import Callable

import compartc
from benchmarks.measure import cores, installed, print_table, seconds
from benchmarks.strata import SPEC

_RUNS, _PEOPLE = 20, 100_000


def _sir() -> None:
    import rebop

    sir, peer = compartc.load("sir"), rebop.Gillespie()
    peer.add_reaction(0.3 / _PEOPLE, ["S", "I"], ["I", "I"])
    peer.add_reaction(0.1, ["I"], ["R"])

    def ours(method: str) -> Callable[[], float]:
        options = {
            "method": method,
            "runs": _RUNS,
            "seed": 1,
            "times": [0, 400],
            "backend": "numba",
            "threads": 1,
        }
        return lambda: sir.ensemble({"N": _PEOPLE, "I0": 100}, **options)["R"][:, -1].sum()

    def theirs() -> float:
        start = {"S": _PEOPLE - 100, "I": 100}
        return sum(float(peer.run(start, tmax=400, nb_steps=1, rng=k).R[-1]) for k in range(_RUNS))

    jobs = {"compartc, ssa": ours("ssa"), "compartc, tau": ours("tau"), "rebop": theirs}
    recovered = {name: job() / _RUNS for name, job in jobs.items()}
    each = {name: time / _RUNS / (2 * recovered[name] - 100) for name, time in seconds(jobs, 15).items()}
    rows = (
        [x, f"{1e9 * t:.1f}", f"{each['rebop'] / t:.1f}×", f"{recovered[x]:,.0f}"] for x, t in each.items()
    )
    print_table(["Method", "ns an event", "Speed against rebop", "Mean final size"], rows)


def _strata(patches: int, people: int) -> float:
    """Nanoseconds for each event."""
    text = SPEC.format(patches=patches).replace("= 0.999", "= people - 1").replace("= 0.001", "= 1")
    model = compartc.loads(text.replace("@ beta[r]", "@ beta[r] / people") + "param people = 1")
    options = {
        "params": {"people": people},
        "method": "ssa",
        "seed": 1,
        "times": [200],
        "backend": "numba",
        "threads": 1,
    }
    options["runs"] = max(200_000 // (16 * patches * people), 1)
    runs = model.ensemble(**options)
    events = runs["E"].sum() + 2 * runs["I"].sum() + 3 * runs["R"].sum() - 2 * 16 * patches * len(runs)
    return 1e9 * seconds({"": lambda: model.ensemble(**options)}, 3)[""] / events


def main() -> None:
    with cores(1):
        if installed("rebop"):
            _sir()
            print()
        times = {case: _strata(*case) for case in itertools.product((1, 10, 100, 1000), (20, 200))}
    rows = [[f"{64 * k:,}", *(f"{times[k, n]:.0f}" for n in (20, 200))] for k in (1, 10, 100, 1000)]
    print_table(["States", "ns an event, 20 people a stratum", "200 people"], rows)
