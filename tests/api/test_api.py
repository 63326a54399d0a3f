import datetime
import pickle

import numpy as np
import pytest
from support import failure_of

import compartc


def test_results():
    run = compartc.load("jakarta_sir").simulate(times=[datetime.date(2020, 3, 2), datetime.date(2020, 3, 11)])
    frame = run.to_pandas()
    assert list(frame) == list(run.columns) == ["t", "date", "S", "I", "R"]
    assert frame["t"].tolist() == [1, 10]
    assert frame["date"].dt.day.tolist() == [2, 11]
    with pytest.raises(KeyError, match="did you mean `I`"):
        run["i"]


def test_a_plot_has_every_column_and_labelled_axes():
    ax = compartc.load("sir").simulate().plot()
    assert [line.get_label() for panel in ax.figure.axes for line in panel.lines] == ["S", "I", "R", "cases"]
    assert (ax.get_ylabel(), ax.figure.axes[-1].get_xlabel()) == ("amount", "time")


def test_warnings_are_issued():
    with pytest.warns(compartc.CompartcWarning, match="W201"):
        compartc.loads("compartments X = 1\nparam a = 1")


def test_models_runs_and_errors_can_be_pickled():
    model = compartc.load("sir")
    run = pickle.loads(pickle.dumps(model.simulate(backend="numpy")))
    assert np.array_equal(pickle.loads(pickle.dumps(model)).simulate(backend="numpy")["I"], run["I"])
    failure = compartc.CompartcError(failure_of(compartc.loads, "param"))
    assert str(pickle.loads(pickle.dumps(failure))) == str(failure)


def test_changing_results_changes_no_later_run():
    model = compartc.load("sir")
    first = model.simulate()
    first.t[:] = first["S"][:] = -1
    assert (model.simulate().t[1], model.simulate()["S"][0]) == (1, 999)
