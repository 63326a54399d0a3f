"""Writes the runs of `run --runs N` or `run --draws` as they arrive, and sums them up as bands."""

import functools

from compartc.cli.console import report, say
from compartc.cli.output import Output
from compartc.diagnostics import Diagnostic
from compartc.simulate.batches import TaskResult
from compartc.simulate.dispatch import Workers, drive
from compartc.simulate.ensemble import Ensemble, OutputsJob
from compartc.simulate.trajectory import heading_of, table_of_runs
from compartc.simulate.values import medians
from compartc.uncertainty.bands import FAN, BandMaker, checked_levels


def show_runs(
    ensemble: Ensemble,
    where: Workers,
    quantiles: str | None,
    cautions: list[Diagnostic],
    strata: bool,
    out: Output,
) -> None:
    """Run the ensemble, and write either each run or the quantiles over all of them.

    Quantiles are written if `quantiles` lists their levels, and by default for draws.
    """
    if quantiles is not None:
        levels = checked_levels(quantiles.split(","))
    else:
        levels = list(FAN) if ensemble.are_draws else []
    outline, options, outcomes = ensemble.runner.outline, ensemble.options, ensemble.outcomes
    job = OutputsJob(ensemble.runner, options)
    has_json = out.as_json or (out.file and out.file.suffix.lower() in (".json", ".parquet"))
    is_banded = bool(levels or out.plot or out.shows_summary or has_json)
    maker = BandMaker(outline, options, job.times, job.model.carriers, is_banded, strata or bool(levels))

    def consume(batch: TaskResult) -> None:
        ensemble.note(batch)
        maker.add(batch.columns)
        if not levels and (out.file or not out.shows_summary):
            out.add(table_of_runs(outline, job.times, batch.columns, batch.first, counts=True))

    with out:
        out.attempt(
            functools.partial(drive, [ensemble.part(job)], where, consume),
            lambda: outcomes.size,
            ensemble.size,
        )
        bands, is_partial = maker.bands(levels), outcomes.size < ensemble.size
        if levels:
            out.add(bands.table(levels))
        values = medians(outline, ensemble.values)
        p, _ = ensemble.runner.start(job.module, values)
        warnings = ensemble.warnings() + cautions
        heading = heading_of(outline, options.scenario, options.seed, values, p, warnings)
        out.finish(heading | {"runs": outcomes.size, "partial": is_partial} | bands.heading())
    if out.plot:
        from compartc.report.plots.runs import plot_panels

        out.draw(functools.partial(plot_panels, bands, strata), is_partial)
    if out.shows_summary:
        from compartc.report.terminal.tables import show_bands

        show_bands(bands, strata, levels)
    elif options.jumps:
        say(bands.extinction)
    report(warnings)
    out.end()
