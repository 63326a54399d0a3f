"""Which labels of a table make up each label of an index."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from compartc.spelling import canonical, did_you_mean, listed
from compartc.tables.bands import Band, bands_of, index_bands, tiles_of
from compartc.tables.numbers import is_number
from compartc.tables.sheets import Row
from compartc.tables.table import Table
from compartc.tables.titles import TOTALS, label_of, loosely, spellings, words_of

# Few enough are older that a last band may end here.
_OLDEST_CLOSED = 85


class Axis(NamedTuple):
    name: str
    labels: Sequence[str]


def positions_of(cells: Collection[str], axis: Axis, is_guessed: bool) -> dict[str, int]:
    """Of the cells that are labels of the index. Letter case only breaks ties."""
    known = {loosely(label): i for i, label in enumerate(axis.labels)}
    known = known if len(known) == len(axis.labels) else {}
    exact, positions = {canonical(label): i for i, label in enumerate(axis.labels)}, {}
    for cell in cells:
        for text in spellings(label_of(cell), is_guessed)[::-1] + [cell] * (cell in exact):
            if (k := exact.get(canonical(text), known.get(loosely(text)))) is not None:
                positions[cell] = k
    return positions


def column_for(table: Table, axis: Axis, taken: Collection[int]) -> int | None:
    """The one with the index's name; or else the one with most of its labels, or with age bands as it has."""
    if (named := table.find_column(axis.name)) is not None and named not in taken:
        return named
    scores, is_of_ages = {}, bool(index_bands(axis.labels))
    for k in (k for k in range(len(table.header.cells)) if k not in taken and k not in table.views):
        is_titled = is_of_ages and not words_of(table.title(k)).isdisjoint(["age", "alter", "edad"])
        if is_titled or not all(is_number(row.cells[k]) for row in table.rows[:20]):
            cells = table.cells(k)
            found = len(set(positions_of(cells, axis, table.is_guessed).values()))
            has_bands = is_of_ages and 2 * len(bands_of(cells, are_ages=is_titled)) > len(cells)
            scores[k] = max(found if 2 * found >= len(axis.labels) else 0, has_bands)
    best = [k for k, score in scores.items() if score == max(scores.values()) > 0]
    if len(best) > 1:
        message = f"{listed(map(table.title, best))} could each hold the labels of `{axis.name}`"
        raise table.fault(
            table.header, best[1], message, f"give `--column {axis.name}={table.title(best[0])}`"
        )
    return best[0] if best else None


def members_of(
    table: Table, places: dict[str, tuple[Row, int]], axis: Axis, is_whole: bool
) -> list[list[str]]:
    """For each label of the index, those of the table that add up to it.

    `places` says where each first stands.

    Unless the index must be `whole`, a label that the table does not reach has none.
    """
    positions = positions_of(places, axis, table.is_guessed)
    members = [[x for x, k in positions.items() if k == i] for i in range(len(axis.labels))]
    coarse, fine = index_bands(axis.labels), bands_of(places, are_ages=bool(table.conventions.count))
    if coarse and fine:
        members = [_within(table, places, axis, x, band, fine, is_whole) for x, band in coarse.items()]
    if not any(members):
        first = next(iter(places))
        hint = did_you_mean(first, axis.labels)
        raise table.fault(*places[first], f"`{first}` is not a label of `{axis.name}`", hint)
    used = {x for some in members for x in some}
    # A total, or a band that others make up, is no loss.
    lost = [
        x
        for x in places
        if x not in used
        and loosely(x) not in TOTALS
        and not (coarse and x in fine and any(map(fine[x].meets, coarse.values())))
    ]
    if lost:
        row, column = places[lost[0]]
        rows = sum(other.cells[column] in set(lost) for other in table.rows)
        names = listed(x or "(empty)" for x in lost)
        outcome = f"{rows:,} rows of the table are" if rows > 1 else "that part of the table is"
        message = f"`{axis.name}` has no label for {names}, so {outcome} left out"
        table.warn(
            message,
            did_you_mean(lost[0], axis.labels, "if the model is to hold them, add the label"),
            row,
            column,
        )
    return members


def _within(
    table: Table,
    places: dict[str, tuple[Row, int]],
    axis: Axis,
    label: str,
    band: Band,
    fine: dict[str, Band],
    is_whole: bool,
) -> list[str]:
    inside = [x for x, part in fine.items() if band.holds(part)]
    crossing = [x for x, part in fine.items() if band.meets(part) and x not in inside]
    if table.conventions.count and not crossing:
        return inside
    if not table.conventions.count and (tiles := tiles_of(band, fine)):
        if fine[tiles[-1]].high < min(band.high, _OLDEST_CLOSED):
            message = f"the table's bands end with `{tiles[-1]}`, so `{label}` holds nobody older"
            table.warn(message, "check that the table is whole", *places[tiles[-1]])
        return [x for x in fine if fine[x] in map(fine.__getitem__, tiles)]
    if crossing:
        narrowest = min(crossing, key=lambda x: (fine[x].high - fine[x].low, -fine[x].low))
        if inside or not any(fine[narrowest].holds(x) and x != fine[narrowest] for x in fine.values()):
            message = (
                f"the band `{narrowest}` does not nest in those of `{axis.name}`: it lies partly in `{label}`"
            )
            raise table.fault(*places[narrowest], message, "choose bands that end where the table's do")
    if inside or is_whole:
        message = f"the table's bands do not cover all of `{label}` in `{axis.name}`"
        hint = f"it has {listed(inside or fine)}: choose bands that they fill"
        raise table.fault(*places[(inside or list(fine))[0]], message, hint)
    return []
