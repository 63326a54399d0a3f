"""Measures over scenarios, grids and samples: a table with a row for each run."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.analysis.summaries.ensembles import SummariesJob, need_runs
from compartc.diagnostics import Diagnostic, Interrupted, as_dicts, error
from compartc.diagnostics.options import option
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.model.capabilities import Operation, require
from compartc.simulate.arguments import check_choice, check_count, to_number
from compartc.simulate.dispatch import Workers, run_tasks
from compartc.simulate.ensemble import check_runs, for_members
from compartc.simulate.layers.stack import Stack
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.tasks import STATUSES, Outcomes, TaskResult, Workload
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values, some_members
from compartc.tables.writer import Columns, free_title
from compartc.uncertainty.ranges import Variation, Vary, out_of_range_warnings, read_varied

DESIGNS = ("lhs", "sobol")
_POINTS_IN_A_RANGE, _MOST_SAMPLES, _MOST_ROWS = 21, 20_000_000, 10**12


class Experiment(NamedTuple):
    """What is measured, of which model, and how."""

    stack: Stack
    measures: list[str]
    options: RunOptions
    at: Any = None

    @property
    def runner(self) -> Runner:
        """Return the runner of the spec as it is written."""
        return self.stack.runner

    @property
    def draws(self) -> int:
        """Return the number of draws, or 0 if there are none."""
        return self.stack.draws.size if self.stack.draws else 0

    def warnings(self, scenarios: Iterable[str | None], varied: Sequence[Variation]) -> list[Diagnostic]:
        """Return the warnings that are known before any run."""
        names = [item.name for item in varied]
        return self.stack.warnings(scenarios, names) + out_of_range_warnings(self.runner.settable, varied)


def sample(design: str, count: int, dimensions: int, seed: int) -> Vector:
    """Return `count` points of the unit cube: a scrambled Sobol sequence, or else a Latin hypercube."""
    from scipy.stats import qmc

    if count * dimensions > 10 * _MOST_SAMPLES or count > _MOST_SAMPLES:
        raise error("E505", f"{count:,} samples are too many for memory", "ask for fewer")
    with ignoring_warnings():  # about a count that is no power of 2
        engine = (
            qmc.Sobol(dimensions, bits=53, rng=seed)
            if design == "sobol"
            else qmc.LatinHypercube(dimensions, rng=seed)
        )
        return engine.random(count)


class SweepPlan:
    """A set of runs, and the measures to take of each. A member is one run, known by its row's index.

    The rows run through scenarios, grid, samples, draws and runs, the last changing fastest. `shares` has a
    row for each sample, and says how far along its range each name without values lies.
    """

    def __init__(
        self,
        experiment: Experiment,
        varied: Sequence[Variation],
        scenarios: Sequence[str | None],
        shares: Vector | None = None,
        runs: Any = None,
        seed: int | None = None,
    ) -> None:
        self.experiment, self.varied, self.scenarios, self._shares = experiment, varied, scenarios, shares
        self.outline, self.outcomes = experiment.runner.outline, Outcomes()
        self.grid = {item.name: item.values for item in varied if item.values is not None}
        self._runs_of_each = check_runs(runs, experiment.options)
        self.runs = self._runs_of_each * (experiment.draws or 1)
        self.shape = (
            len(scenarios),
            *map(len, self.grid.values()),
            1 if shares is None else len(shares),
            self.runs,
        )
        size = math.prod(self.shape)
        if size > _MOST_ROWS:
            raise error(
                "E505",
                f"the sweep would have {size:.3g} rows",
                f"give fewer points, or use {option('samples')}",
            )
        self.size = size
        self.options = for_members(experiment.options._replace(are_draws=bool(experiment.draws)), size)
        self.seed = self.options.seed if seed is None else seed
        self.at = None if experiment.at is None else to_number(experiment.at, option("at"), self.outline)
        self._parts: list[Workload] = list(map(self._part, scenarios))
        self._cautions = experiment.warnings(scenarios, varied)
        taken = [*(item.name for item in varied), *experiment.measures]
        self._titles = {title: free_title(title, taken) for title in ("scenario", "draw", "run", "status")}
        # The column of each measure. One that is also varied differs from that once an event has set it.
        self.titles: dict[str, str] = {}
        names = {item.name for item in varied}
        for measure in self.measures:
            is_taken = measure in names
            others = [*taken, *self._titles.values(), *self.titles.values()]
            self.titles[measure] = free_title(measure, others) if is_taken else measure

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. A copy is for looking at the results, and runs nothing."""
        return vars(self) | {"_parts": []}

    @property
    def measures(self) -> list[str]:
        return list(dict.fromkeys(self.experiment.measures))

    @property
    def numbering(self) -> tuple[str, str]:
        """Return the titles of the columns that count draws and runs."""
        return self._titles["draw"], self._titles["run"]

    @property
    def scenario_names(self) -> list[str]:
        return [name or free_title("default", self.outline.scenarios) for name in self.scenarios]

    def _part(self, scenario: str | None) -> Workload:
        """Return the job that runs one scenario's members."""
        runner, base = self.experiment.stack.resolve(scenario)

        def values_of(members: Any) -> Values:
            drawn = some_members(runner.outline, base, members % self.runs // self._runs_of_each)
            return runner.settable.for_each(self.points(members), drawn)

        job = SummariesJob(runner, self.measures, self.options._replace(scenario=scenario), self.at)
        job.refuse_idle_backend(self.experiment.options.backend)
        return Workload(job, self.size // len(self.scenarios), values_of)

    def points(self, members: Any) -> dict[str, Vector]:
        """Return the values of each varied name in these members."""
        _, *places, samples, _ = np.unravel_index(members, self.shape)
        found = {name: values[k] for (name, values), k in zip(self.grid.items(), places, strict=True)}
        if self._shares is not None:
            sampled = (item for item in self.varied if item.values is None)
            found |= {item.name: item.at(x) for item, x in zip(sampled, self._shares[samples].T, strict=True)}
        return {item.name: found[item.name] for item in self.varied}

    def keys(self, members: Any) -> dict[str, Any]:
        """Return the columns that identify these members: scenario, varied names, draw and run."""
        scenarios = np.array(self.scenario_names)[members // (self.size // len(self.scenarios))]
        each = self._runs_of_each
        columns: dict[str, Any] = {}
        if any(self.scenarios):
            columns[self._titles["scenario"]] = scenarios
        columns |= self.points(members)
        if self.experiment.draws:
            columns[self._titles["draw"]] = members % self.runs // each + 1
        if each > 1:
            columns[self._titles["run"]] = members % each + 1
        return columns

    def run(self, where: Workers, consume: Callable[[Columns], None]) -> None:
        """Run the sweep, and pass the rows of each batch to `consume`."""

        def tabulate(batch: TaskResult) -> None:
            self.outcomes.add(batch)
            keys = self.keys(np.arange(batch.members.start, batch.members.stop))
            measures = {self.titles[measure]: column for measure, column in batch.columns.items()}
            consume(keys | measures | {self._titles["status"]: np.array(STATUSES)[batch.outcomes]})

        run_tasks(self._parts, where, tabulate)

    def gather(self, where: Workers) -> dict[str, Any]:
        """Run the sweep and return its table. After Ctrl-C, that has the rows that were finished."""
        pieces: list[Columns] = []
        try:
            self.run(where, pieces.append)
        except Interrupted:
            if not pieces:
                raise
        return concatenate_tables(pieces)

    @property
    def is_partial(self) -> bool:
        return self.outcomes.size < self.size

    def warnings(self) -> list[Diagnostic]:
        """Return the warnings that were known beforehand, and those of the runs so far."""

        def row(member: int) -> str:
            keys = ((name, column[0]) for name, column in self.keys(np.array([member])).items())
            told = ", ".join(
                f"{name} = {x}" if isinstance(x, str) else f"{name} = {x:.6g}" for name, x in keys
            )
            return f"the one with {told}" if told else "the only one"

        return self._cautions + self.outcomes.warnings(row, "rows")

    def json_fields(self) -> dict[str, Any]:
        """Return what was asked and any warnings, as a dictionary for JSON."""
        return {
            "model": self.outline.name,
            "varied": [item.name for item in self.varied],
            "measures": list(self.titles.values()),
            "seed": self.seed,
            "partial": self.is_partial,
            "warnings": as_dicts(self.outline.warnings, self.warnings()),
        }


def concatenate_tables(pieces: Sequence[Columns]) -> dict[str, Any]:
    """Return the tables' rows, one table after another."""
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def plan_sweep(
    experiment: Experiment,
    vary: Vary,
    scenarios: str | Iterable[str] | None,
    samples: Any,
    design: str | None,
    runs: Any,
) -> SweepPlan:
    """Check the user's arguments, and return the sweep that they ask for, without running it.

    Ranges are sampled if `samples` is given, and otherwise become grids.
    """
    outline, options = experiment.runner.outline, experiment.options
    require(Operation.SWEEP, outline.features)
    if need_runs(experiment.runner.program.graph, experiment.measures):
        options = options.for_model(outline)
        experiment = experiment._replace(options=options)
    elif options.method == "sde":  # a job cannot tell it from the default for noise
        message = f"these summaries do not depend on {option('method')}"
        raise error("E505", message, "leave it out: none of them needs a run")
    varied = read_varied(experiment.runner.settable, vary, pairs_are_ranges=samples is not None)
    if samples is not None and not varied:
        varied = read_varied(experiment.runner.settable, list(outline.ranges), pairs_are_ranges=True)
    if not varied and scenarios is None and samples is None:
        scenarios = "all"
    chosen = _scenarios(list(outline.scenarios), scenarios)
    if experiment.draws:  # the others are compared with the default
        chosen = [None, *filter(None, chosen)]
    if samples is None:
        if design is not None:
            raise error(
                "E505", f"{option('design')} is given without {option('samples')}", "say how many to draw"
            )
        varied = [item.on_grid(_POINTS_IN_A_RANGE) if item.values is None else item for item in varied]
        if options.seed is not None and not options.jumps:
            raise error("E505", "nothing in this sweep is random", f"leave out {option('seed')}")
        return SweepPlan(experiment, varied, chosen, runs=runs)
    check_choice("design", design or "lhs", DESIGNS)
    count = sum(item.values is None for item in varied)
    if not count:
        raise error(
            "E505",
            f"{option('samples')} is given, but no range to draw from",
            "vary one, as in `beta=0.1:0.5`",
        )
    options = options.seeded()
    seed = 0 if options.seed is None else check_count("seed", options.seed, least=0)
    shares = sample(design or "lhs", check_count("samples", samples), count, seed)
    experiment = experiment._replace(options=options if options.jumps else options._replace(seed=None))
    return SweepPlan(experiment, varied, chosen, shares, runs, seed)


def _scenarios(known: list[str], given: str | Iterable[str] | None) -> list[str | None]:
    """Return the chosen scenarios, with None for the default.

    The words `all` and `default` mean those, unless the spec has scenarios of these names.
    """
    words: dict[str, list[str | None]] = {"all": [None, *known], free_title("default", known): [None]}
    words |= {name: [name] for name in known}
    names = [given] if isinstance(given, str) else given or ()
    return list(dict.fromkeys(x for name in names for x in words.get(name, [name]))) or [None]
