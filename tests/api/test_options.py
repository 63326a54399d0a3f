"""The options of a run are declared once, and act as named arguments."""

import pytest

import compartc


def test_an_option_that_a_method_lacks_is_refused():
    model = compartc.load("sir")
    with pytest.raises(TypeError, match=r"Model.simulate\(\) got an unexpected keyword argument 'end'"):
        model.simulate(end=3)
    with pytest.raises(TypeError, match="'times'"):
        model.sweep("R0", times=[1, 2])


def test_warnings_point_at_the_caller():
    with pytest.warns(compartc.CompartcWarning) as of_spec:
        compartc.loads("compartments S = 1\nparam unused = 1")
    data = {"t": [0, 1, 2, 3], "I": [10, 12.5, 15, 19]}
    with pytest.warns(compartc.CompartcWarning) as of_fit:
        compartc.loads(
            "compartments I = 10\nparam r = 0.2\n-> I : r * I\nobserve seen ~ poisson(I)\ntime 0 to 3"
        ).fit(data, "r", columns={"seen": "I"}, starts=1, backend="numpy")
    assert {x.filename for x in (*of_spec, *of_fit)} == {__file__}
