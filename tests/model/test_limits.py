"""Past each limit comes a diagnostic, under a cap on memory and processor time."""

import json
import math
import sys

import pytest
from support import failure_of, python

import compartc

HEAD = "compartments S = 9, I = 1\nparam b = 0.3\nI -> S @ 0.1\n"
WIDE = "index a = 1..100000\ncompartments X[a] = 1\n"
REFUSED = {
    "E109 characters": HEAD + "# …\n" * 600_000,
    "E109 events": HEAD + "at 1: b = 1\n" * 1001,
    "E109 flows": WIDE + "X[i] -> X[j] @ 1",
    "E109 terms": WIDE + "X[i] -> @ sum(X[j] * X[k] * i for j in a for k in a)",
    "E109 errors": HEAD + "".join(f"let p{k} = q{k}\n" for k in range(500)),
    "E109 bytes": HEAD + 'input x = read("huge.csv", "x")',
    "E101 name": HEAD + "param " + "a" * 900_000 + " = 1",
    "E108 brackets": HEAD + "S -> I : " + "(" * 50_000 + "b" + ")" * 50_000,
    "E108 nested": HEAD + "S -> I : " + "b^" * 5_000 + "b",
    "E208 finite": HEAD + "S -> I @ 9^9^9",
    "E208 number": HEAD + "S -> I @ factorial(1e9)",
    "E213 range": "index a = 1..1e12\ncompartments X[a]",
    "E213 strata": "index a = 1..100000\ncompartments X[a, a]",
    "E505 rows": HEAD + "time 0 to 1e8",
    "E505 values": WIDE + "time 0 to 1e4",
    "E505 100,002 values": "index a = 1..100000\ntime 0 to 6e3\ncompartments X\noutput o[i in a] = i * X",
    "E404 steps": HEAD + "at 0 every 1e-9: b = b",
}
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3_000_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
import compartc
for text in json.load(sys.stdin):
    try:
        print(compartc.loads(text).simulate(backend="numpy"))
    except compartc.CompartcError as failure:
        print(*(f"{x.code} {x.message}" for x in failure.diagnostics[-1:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.slow
def test_refusals(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(5_000_000_000)
    done = python("-c", CAPPED, input=json.dumps(list(REFUSED.values())), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for expected, line in zip(REFUSED, done.stdout.splitlines(), strict=True):
        assert all(word in line for word in expected.split()), line


@pytest.mark.slow
def test_a_large_flat_spec_gets_its_r0():
    groups = (
        f"compartments S{k} = 1, I{k}\nS{k} -> I{k} @ b * I{(k + 1) % 201}\nI{k} -> S{k} @ 1\n"
        for k in range(201)
    )
    assert compartc.loads("param b = 3\n" + "".join(groups)).analyze().to_dict()["r0"][
        "value"
    ] == pytest.approx(3)


def test_a_long_chain_of_lets_is_analysed():
    chain = "let x0 = 1\n" + "".join(f"let x{k + 1} = x{k} + I\n" for k in range(400))
    assert compartc.loads(f"{HEAD}{chain}S -> I @ b * I / x400").analyze().r0.value == pytest.approx(30)


def test_a_default_that_overflows_is_a_diagnostic():
    with pytest.raises(compartc.CompartcError, match="c = inf"):
        compartc.loads(HEAD + "param c = b^2\nS -> I @ c").simulate({"b": 1e200})


def test_outputs_count_only_where_they_are_kept():
    model = compartc.loads(
        "index a = 1..1000\ntime 0 to 6e5\ncompartments X = 1\nX -> @ 1e-6\noutput o[i in a] = i * X"
    )
    members = {"X": [1.0] * 20}
    assert failure_of(model.simulate, times=range(600_000)).code == "E505"
    assert failure_of(model.ensemble, members, until=1e5, backend="numpy").code == "E505"
    last = model.ensemble(members, summaries=["final(X)"], backend="numpy")["final(X)"]
    assert last == pytest.approx(math.exp(-0.6), rel=1e-5)
