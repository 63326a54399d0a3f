"""A chain of lets takes no more of Python's stack as it grows."""

import inspect
import sys

import pytest

import compartc
from compartc.model.recursion import RecursiveMemo

LENGTH = 110
HEAD = "time 0 to 3\nparam b = 0.3, g = 0.1\ncompartments S = 99, I = 1, R\nI -> R @ g\ndfe S = 99\n"


def chain(name, first, step):
    links = (f"let {name}{k + 1} = {step.format(f'{name}{k}')}\n" for k in range(LENGTH))
    return f"let {name}0 = {first}\n" + "".join(links)


def with_frames_left(count, work):
    def descend(levels):
        return descend(levels - 1) if levels else work()

    return descend(sys.getrecursionlimit() - len(inspect.stack(0)) - count)


def test_a_chain_of_any_length_is_followed():
    total = RecursiveMemo(lambda k: k and k + total(k - 1))
    assert with_frames_left(250, lambda: total(5000)) == 5000 * 5001 // 2


@pytest.mark.slow
def test_every_command_takes_a_long_chain_from_a_deep_caller(tmp_path):
    text = HEAD + chain("x", "b * I / 100", "{} * 1") + chain("y", "R0", "{} + 1")
    text += f"S -> I @ 1 - exp(-x{LENGTH})\nclaim y{LENGTH} = 0.99 * b / g + {LENGTH}"
    plain = compartc.loads(HEAD + "S -> I @ 1 - exp(-b * I / 100)").simulate(backend="numpy")

    def work():
        model = compartc.loads(text)
        assert model.simulate(backend="numpy")["I"] == pytest.approx(plain["I"])
        assert model.analyze().r0.value == pytest.approx(2.97)
        assert model.analyze().to_dict()["r0"]["formula"]
        assert [verdict.passed for verdict in model.verify()] == [True]
        assert model.sweep(f"y{LENGTH}", {"b": [0.1]})[f"y{LENGTH}"] == pytest.approx([LENGTH + 0.99])
        assert f'"x{LENGTH}"' in model.export_sbml()
        analysis = model.analyze()
        with pytest.raises(compartc.CompartcError, match="nested too deeply"):
            with_frames_left(80, lambda: analysis.equations)
        model.report(tmp_path / "report.html")

    with_frames_left(400, work)
