"""The newest week of the forecast hubs' admissions, as reported and as corrected, against its final value"""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.fit import DATA
from benchmarks.measure import print_table
from compartc.inference.observations.history import History
from compartc.tables.conventions import Conventions
from compartc.tables.reader import read_table
from compartc.tables.series import COUNT, SeriesRequest
from compartc.tables.time_columns import Calendar, TimeColumns

HUBS = DATA.parent.parent / "hubs"
SEASONS = {
    "flu_admissions.csv.gz": {
        "Influenza 2023/24": ("2023-10", "2024-06"),
        "Influenza 2024/25": ("2024-11", "2026"),
    },
    "covid_admissions.csv.gz": {"COVID-19": ("2025", "2026")},
}
# The spread of a ratio means little for smaller counts.
_LEAST_COUNT = 20


def _newest_weeks(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each version's name, and by place its last report, final value, completeness and sd."""
    table = read_table(path, Conventions(), ["date"], over_time=True)
    location, value = table.column("location"), table.column("value")
    wanted = {f"value[{x}]": SeriesRequest(value, COUNT, {location: [x]}) for x in table.cells(location)}
    reading = wanted, Calendar(date(2022, 1, 1)), TimeColumns("", (table.column("date"),)), None, None
    history = History(table, *reading)
    final = {name: dict(zip(*x, strict=True)) for name, x in history.series(len(history.names) - 1).items()}
    for k, version in enumerate(history.names[:-1]):
        known = History(read_table(history.versions, Conventions(as_of=version), []), *reading)
        t = history.last_time(k)
        revisions = known.revisions(np.array([t]))
        rows = [
            (values[-1], final[name][t], *np.ravel(revisions[name]))
            for name, (times, values) in history.series(k).items()
            if times[-1] == t
        ]
        yield version, np.array(rows)


def _rows() -> Iterator[list[object]]:
    for file, seasons in SEASONS.items():
        weeks = dict(_newest_weeks(HUBS / file))
        for season, (first, end) in seasons.items():
            rows = np.vstack([x for version, x in weeks.items() if first < version < end])
            report, final, completeness, sd = rows.T
            errors = [f"{np.abs(x - final).mean():.1f}" for x in (report, report / completeness)]
            report, final, completeness, sd = rows[(final >= _LEAST_COUNT) & (sd > 0)].T
            expected = completeness * final
            spread = np.sqrt(sd**2 + np.abs(1 - completeness) / expected)
            z = np.abs(np.log((report + 0.5) / (expected + 0.5))) / spread
            yield [season, *errors, f"{np.mean(z < 0.674):.0%}", f"{np.mean(z < 1.645):.0%}"]


def main() -> None:
    if not HUBS.exists():
        print("The hubs' data are not beside this checkout.")
        return
    print_table(
        ["Season", "Mean error as reported", "Corrected", "50% intervals covered", "90% covered"], _rows()
    )
