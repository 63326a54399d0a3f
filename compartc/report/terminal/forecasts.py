"""A forecast and the scores of its backtest, as a person reads them on a terminal."""

from collections.abc import Mapping

from rich.text import Text

from compartc.diagnostics import printable
from compartc.inference.forecasting.forecast import ForecastResult
from compartc.inference.forecasting.past_scores import FEW_SERIES, Scores
from compartc.inference.forecasting.scores import at_level
from compartc.report.terminal.inference import (
    note_filter,
    posterior_heading,
    rough,
    sampled_rows,
    time_in_words,
)
from compartc.report.terminal.tables import new_table
from compartc.spelling import counted

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_ROWS = 40
# Of more series than the first number, the second is how many are shown.
_MOST_SERIES, _SOME_SERIES = 12, 4


def show_forecast(outlook: ForecastResult) -> None:
    """Print the quantiles of each forecast at a few times, and the scores of any backtest."""
    outline, shown = outlook.outline, outlook.predicted
    if len(shown) > _MOST_SERIES:
        shown = sorted(shown, key=lambda x: -at_level(x.quantiles, 0.5).mean())[:_SOME_SERIES]
    n_hidden = len(outlook.predicted) - len(shown)
    shown = [total.forecast for total in outlook.totals] + shown
    when = time_in_words(outline, outlook.origin)
    console = posterior_heading(outlook.posterior, f"Forecast after {when},")
    table = new_table("", "", "5%", "25%", "median", "75%", "95%", text_columns=(0, 1))
    most = max(_MOST_ROWS // len(shown), 1)
    for forecast in shown:
        for i, k in enumerate(sampled_rows(len(forecast.t), most)):
            cells = (rough(at_level(forecast.quantiles, level)[k]) for level in _LEVELS)
            name = Text("" if i else printable(forecast.name), style="bold")
            table.add_row(name, time_in_words(outline, forecast.t[k]), *cells)
    console.print(table)
    if n_hidden:
        console.print(f"\n{n_hidden:,} smaller series are not shown. -o FILE takes them all.", style="dim")
    if outlook.backtest:
        console.print("", *map(printable, backtest_lines(outlook)), sep="\n")
    else:
        console.print(
            "\nIt assumes that the model is right. --backtest shows how it would have done so far.",
            style="dim",
        )
    note_filter(console, outlook.posterior)


def backtest_lines(outlook: ForecastResult) -> list[str]:
    """Return the lines that score the backtest against the baseline. Without one, there are none."""
    if not outlook.backtest:
        return []
    scores = outlook.backtest.scores
    count = len(scores.by_series)
    in_full = dict(scores.by_series) if count <= FEW_SERIES else {}
    if count > 1:
        in_full[f"all {count:,} series"] = scores.overall
    lines = []
    for name, x in in_full.items():
        lines.append(
            f"Backtest of {name}: {x['forecasts']:,} values from {counted(x['origins'], 'past date')}"
        )
        lines += [
            f"  {who:10}WIS {rough(summary['wis']):>9}   50% intervals covered "
            f"{summary['coverage_50']:4.0%}   90% covered {summary['coverage_90']:4.0%}"
            for who, summary in (("model", x), ("baseline", x["baseline"]))
        ]
    rows = {"overall": scores.overall}
    horizons = list(scores.by_horizon)
    if len(horizons) > 1:
        rows |= {
            f"horizon {horizons[k]}": scores.by_horizon[horizons[k]] for k in sampled_rows(len(horizons))
        }
    ranked = sorted(scores.by_series, key=lambda name: scores.by_series[name]["relative_wis"])
    if count > _MOST_SERIES:
        ranked = ranked[:_SOME_SERIES] + ranked[-_SOME_SERIES:]
    if count > 1:
        rows |= {name: scores.by_series[name] for name in ranked}
    lines += ["", *_score_table(rows)]
    if count > _MOST_SERIES:
        lines.insert(-_SOME_SERIES, f"  … {count - len(ranked):,} series between these, which --json has")
    return [
        *lines,
        "",
        "WIS is the weighted interval score: lower is better. The baseline carries the last value forward.",
        "A relative WIS below 1 beats it. Horizon 1 is the first row that was not yet known"
        + (", unlike in the hub's table." if outlook.hub else "."),
    ]


def _score_table(rows: Mapping[str, Scores]) -> list[str]:
    """Return a line of titles, and one with the relative WIS and the coverage for each of `rows`."""
    width = max(map(len, rows))
    return [
        f"  {'':{width}}  relative WIS  50% covered  90% covered",
        *(
            f"  {name:{width}}  {x['relative_wis']:12.2f}  {x['coverage_50']:11.0%}  {x['coverage_90']:11.0%}"
            for name, x in rows.items()
        ),
    ]


def hub_lines(outlook: ForecastResult) -> list[str]:
    """Return the lines that say what a hub gets, and under which name. Without a hub, there are none."""
    if not outlook.hub:
        return []
    submission = outlook.hub.submission
    sent = submission.json_fields()
    target = f"`{sent['target']}`" + (f" ({sent['target_name']})" if sent["target_name"] else "")
    horizons, places = sent["horizons"], sent["locations"]
    parts = [
        f"Round {sent['reference_date']}",
        f"horizon {horizons[0]}" if len(horizons) == 1 else f"horizons {horizons[0]} to {horizons[-1]}",
    ]
    if places:
        parts.append(f"location {places[0]}" if len(places) == 1 else f"{len(places):,} locations")
    if len(places) > 1 and len(submission.units[0].series) > len(submission.units[-1].series):
        parts.append(f"of which {places[0]} is the sum of the others")
    return [
        f"For the hub, `{sent['observation']}` is {target}.",
        f"{', '.join(parts)}.",
        f"The hub expects the file as model-output/TEAM-MODEL/{sent['file_name']}.",
    ]
