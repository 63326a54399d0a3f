"""Priors that are written as other tools would read them, and priors on arrays."""

import pytest
from support import FAULTS, codes, diagnostics

SPEC = "param x = 2, k = 5\ncompartments X = k\nX -> @ x\n"


def test_the_mean_of_the_logarithm():
    (found,) = diagnostics((FAULTS / "counts/prior_log.comp").read_text())
    assert found.code == "W210" and "Stan and R" in found.message and "`lognormal(2, …)`" in found.hint


@pytest.mark.parametrize(
    "line",
    [
        "prior x ~ lognormal(log(2) - 0.5^2 / 2, 0.5)",
        "prior x ~ lognormal(0.693, 0.1)",
        "prior k ~ lognormal(1.6, 0.5)",
        "prior k ~ lognormal(1.6, 2)",
        "prior x ~ normal(2, 0.5^2)",
        "prior x ~ normal(2, 1 / 0.5^2)",
        "prior x ~ normal(0, 0.01)",
        "prior x ~ gamma(20, 0.1)",
        "prior x ~ gamma(2, 0.01)",
        "prior k ~ exponential(5)",
        "observe y ~ lognormal(log(X), 0.1)",
        "observe y ~ negbin(k, k / (k + X))",
    ],
)
def test_another_convention(line):
    assert codes(SPEC + line) == ["W210"]


@pytest.mark.parametrize(
    "line",
    [
        "prior x ~ lognormal(log(2) / 5, 1)",
        "prior x ~ lognormal(30, 0.1)",
        "prior k ~ lognormal(2, 1)",
        "prior x ~ normal(0, 10^2)",
        "prior x ~ gamma(20, 10)",
        "prior x ~ exponential(2)",
        "observe y ~ negbin(X, X / k)",
    ],
)
def test_our_own_convention(line):
    assert codes(SPEC + line) == []


def test_one_value_for_an_array_or_one_for_each_stratum(cli, tmp_path):
    (tmp_path / "m.comp").write_text(
        "time 0 to 2 discrete\nindex r = a, b\nparam c[r] = 1\ncompartments X[r]\n-> X[i] : c[i]\n"
        "observe y[i] ~ poisson(X[i])\nprior c ~ lognormal(3, 1)"
    )
    (tmp_path / "d.csv").write_text("t,y[a],y[b]\n1,2,6\n2,4,12\n")
    common = ("m.comp", "d.csv", "--summary", "--starts", 1)
    for command in (["fit"], ["sample", "--samples", 100]):
        _, out, err = cli(*command, *common, "--estimate", "c")
        assert "one value for all" in " ".join(out.split()) and "--estimate c[r]" in out
        assert "W613" in err and "--estimate c[r]" in err
    _, out, err = cli("sample", *common, "--samples", 100)
    assert "c[b]" in out and "`--estimate c`" in out and "W613" not in err
