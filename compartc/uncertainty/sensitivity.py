"""How much of a measure's variation is owed to each parameter."""

import dataclasses
from typing import Any

import numpy as np
from scipy import stats

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, Interrupted, as_dicts, error
from compartc.model.capabilities import Operation, require
from compartc.simulate.arguments import check_choice, check_count
from compartc.simulate.dispatch import Workers
from compartc.simulate.trajectory import Vector
from compartc.uncertainty.ranges import Variation, Vary, read_varied, require_ranges
from compartc.uncertainty.sweep import Experiment, SweepPlan, sample

_COLUMNS = {
    "sobol": ("first", "first_low", "first_high", "total", "total_low", "total_high"),
    "prcc": ("prcc", "prcc_low", "prcc_high", "p_value"),
}
_FEWEST_SAMPLES, _RESAMPLES = 16, 500


@dataclasses.dataclass(frozen=True)
class SensitivityIndices:
    """Sobol indices or partial rank correlation coefficients, with their 95% intervals."""

    outline: Outline
    scenario: str | None
    method: str
    varied: list[Variation]
    samples: int
    seed: int
    # For each measure, an array of shape (the method's columns, parameters). It is NaN if there are none.
    values: dict[str, Vector]
    warnings: list[Diagnostic]
    is_partial: bool

    def columns(self) -> dict[str, Any]:
        keys = {
            "measure": np.repeat(list(self.values), len(self.varied)),
            "parameter": np.tile([item.name for item in self.varied], len(self.values)),
        }
        return keys | dict(zip(_COLUMNS[self.method], np.hstack(list(self.values.values())), strict=True))

    def json_fields(self) -> dict[str, Any]:
        """Return what was asked and any warnings, as a dictionary for JSON."""
        return {
            "model": self.outline.name,
            "scenario": self.scenario,
            "method": self.method,
            "ranges": {item.name: [item.low, item.high] for item in self.varied},
            "samples": self.samples,
            "seed": self.seed,
            "partial": self.is_partial,
            "warnings": as_dicts(self.outline.warnings, self.warnings),
        }


def sensitivity(
    experiment: Experiment, vary: Vary, method: str, samples: Any, seed: Any, where: Workers
) -> SensitivityIndices:
    """Return the global sensitivity of each measure, by the method `sobol` or `prcc`.

    With `vary` None, every parameter that has a declared range is varied. After Ctrl-C, the finished samples
    are used if they are enough.
    """
    check_choice("method", method, tuple(_COLUMNS))
    outline = experiment.runner.outline
    require(Operation.SENSITIVITY, outline.features)
    varied = read_varied(
        experiment.runner.settable, list(outline.ranges) if vary is None else vary, pairs_are_ranges=True
    )
    if not varied:
        hint = "declare some, as in `param beta = 0.3 in [0.1, 0.5]`, or vary `beta=0.1:0.5`"
        raise error("E505", f"no parameter of `{outline.name}` has a range and is free to vary", hint)
    require_ranges(varied, "sensitivity")
    seed = check_count("seed", seed, least=0)
    count = len(varied)
    fewest = _FEWEST_SAMPLES + count if method == "prcc" else _FEWEST_SAMPLES
    samples = 1024 if samples is None else check_count("samples", samples, fewest)
    shares = _saltelli(samples, count, seed) if method == "sobol" else sample("lhs", samples, count, seed)
    sweep = SweepPlan(experiment, varied, [experiment.options.scenario], shares)
    table = sweep.gather(where)
    runs_per_sample = len(shares) // samples
    done = sweep.outcomes.size // runs_per_sample
    if done < fewest:
        raise Interrupted
    if method == "sobol":
        done = 1 << (done.bit_length() - 1)  # rounded down to a power of 2
    values, warnings = {}, sweep.warnings()
    for measure in sweep.measures:
        results = table[sweep.titles[measure]][: done * runs_per_sample]
        if fault := _no_indices_warning(measure, results):
            values[measure] = np.full((len(_COLUMNS[method]), count), np.nan)
            warnings.append(fault)
        else:
            values[measure] = (
                _sobol(results.reshape(done, runs_per_sample).T, seed)
                if method == "sobol"
                else _prcc(shares[:done], results)
            )
    if all(np.isnan(found).all() for found in values.values()):
        raise CompartcError(
            *(dataclasses.replace(x, code="E307") if x.code == "W405" else x for x in warnings)
        )
    return SensitivityIndices(
        outline, experiment.options.scenario, method, varied, done, seed, values, warnings, sweep.is_partial
    )


def _no_indices_warning(measure: str, results: Vector) -> Diagnostic | None:
    """Return a warning if a measure can have no indices, being constant or not always finite."""
    if missing := np.count_nonzero(~np.isfinite(results)):
        message = f"`{measure}` has no indices: it is not finite in {missing:,} of {len(results):,} runs"
        return Diagnostic("W405", message, "the other runs would be a biased sample: narrow the ranges")
    if np.ptp(results) <= 1e-9 * np.abs(results).max():
        message = f"`{measure}` has no indices: it is {results[0]:.6g} throughout these ranges"
        return Diagnostic("W405", message, "vary parameters that it depends on")
    return None


def _saltelli(samples: int, count: int, seed: int) -> Vector:
    """Return Saltelli's design in the unit cube, as (samples * (count + 2), count).

    Each sample has a point A, a point B, and A with each coordinate in turn taken from B.
    """
    if samples & (samples - 1):
        hint = f"give a power of 2, such as {1 << samples.bit_length()}"
        raise error("E505", f"Sobol indices cannot use {samples} samples", hint)
    if samples * count * (count + 2) > 2e8:
        raise error(
            "E505", f"{samples:,} samples of {count} parameters are too many for memory", "ask for fewer"
        )
    a, b = np.split(sample("sobol", samples, 2 * count, seed)[:, None], 2, axis=2)
    return np.concatenate([a, b, np.where(np.eye(count, dtype=bool), b, a)], axis=1).reshape(-1, count)


def _sobol(results: Vector, seed: int) -> Vector:
    """Return the first-order and total indices, each with its 95% interval, as (6, parameters).

    `results` has the shape (parameters + 2, samples). The intervals are percentiles of a bootstrap. SciPy's
    own would take time quadratic in the samples.
    """

    def indices(rows: Vector) -> Vector:
        # SciPy wants at least two outputs when there is one parameter.
        twice = np.repeat(rows[:, None], 2, axis=1)
        with np.errstate(all="ignore"):
            found = stats.sobol_indices(
                func={"f_A": twice[0], "f_B": twice[1], "f_AB": twice[2:]}, n=rows.shape[1]
            )
        return np.reshape([found.first_order[0], found.total_order[0]], (2, -1))

    generator, samples = np.random.default_rng(seed), results.shape[1]
    again = [indices(results[:, generator.integers(samples, size=samples)]) for _ in range(_RESAMPLES)]
    return np.stack([indices(results), *np.quantile(again, [0.025, 0.975], axis=0)], axis=1).reshape(6, -1)


def _prcc(points: Vector, results: Vector) -> Vector:
    """Return partial rank correlations, their 95% intervals and their p-values, as (4, parameters).

    They are as Marino et al. (2008) define them. The intervals are by Fisher's transformation.
    """
    ranks = stats.rankdata(np.column_stack([points, results]), axis=0)
    ranks -= ranks.mean(axis=0)
    samples, count = points.shape
    correlations = []
    for k in range(count):
        others, pair = np.delete(ranks, [k, count], axis=1), ranks[:, [k, count]]
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0] if count > 1 else pair
        # Where the others explain the ranks in full, nothing is left to correlate.
        has_residual = np.abs(residuals[:, 1]).max() > 1e-6
        correlations.append(stats.pearsonr(*residuals.T).statistic if has_residual else 0.0)
    r = np.array(correlations)
    freedom = samples - count - 1
    with np.errstate(divide="ignore"):
        centre, half_width = np.arctanh(r), stats.norm.ppf(0.975) / np.sqrt(freedom - 1)
        p_values = 2 * stats.t.sf(np.abs(r) * np.sqrt(freedom / (1 - r**2)), freedom)
    return np.array([r, np.tanh(centre - half_width), np.tanh(centre + half_width), p_values])
