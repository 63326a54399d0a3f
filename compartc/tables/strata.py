"""Matching of a table's labels to those of a model's index."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from compartc.diagnostics.options import option
from compartc.spelling import canonical, did_you_mean, label_positions, listed
from compartc.tables.bands import Band, bands_of, covering_bands, index_bands
from compartc.tables.numbers import is_number
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.titles import TOTALS, label_of, normalise_title, spellings, words_of

# Few enough are older that a last band may end here.
_OLDEST_CLOSED = 85


class Axis(NamedTuple):
    """One dimension of an array: the name of its index, and that index's labels."""

    name: str
    labels: Sequence[str]


def positions_of(cells: Collection[str], axis: Axis, is_guessed: bool) -> dict[str, int]:
    """Return the position on the axis of each cell that is one of its labels.

    Letter case only breaks ties. `is_guessed` says whether the file's encoding had to be guessed.
    """
    known = {normalise_title(label): i for i, label in enumerate(axis.labels)}
    if len(known) < len(axis.labels):  # some labels differ only in case or spacing
        known = {}
    exact = label_positions(axis.labels)
    positions = {}
    for cell in cells:
        # The last match stands, so the likeliest spelling comes last.
        texts = spellings(label_of(cell), is_guessed)[::-1]
        if cell in exact:
            texts.append(cell)
        for text in texts:
            k = exact.get(canonical(text), known.get(normalise_title(text)))
            if k is not None:
                positions[cell] = k
    return positions


def column_for(table: TextTable, axis: Axis, taken: Collection[int]) -> int | None:
    """Return the column that holds the labels of an axis, among those not `taken`, or None.

    It is the one with the index's name; or else the one with most of its labels, or with age bands as it has.
    """
    named = table.find_column(axis.name)
    if named is not None and named not in taken:
        return named
    is_of_ages = bool(index_bands(axis.labels))
    scores = {}
    for k in range(len(table.header.cells)):
        if k in taken or k in table.views:
            continue
        is_titled = is_of_ages and not words_of(table.title(k)).isdisjoint(["age", "alter", "edad"])
        if is_titled or not all(is_number(row.cells[k]) for row in table.rows[:20]):
            cells = table.cells(k)
            n_labels = len(set(positions_of(cells, axis, table.is_guessed).values()))
            has_bands = is_of_ages and 2 * len(bands_of(cells, are_ages=is_titled)) > len(cells)
            scores[k] = max(n_labels if 2 * n_labels >= len(axis.labels) else 0, has_bands)
    best = [k for k, score in scores.items() if score == max(scores.values()) > 0]
    if len(best) > 1:
        message = f"{listed(map(table.title, best))} could each hold the labels of `{axis.name}`"
        raise table.fault(
            table.header, best[1], message, f"give {option('columns', {axis.name: table.title(best[0])})}"
        )
    return best[0] if best else None


def members_of(
    table: TextTable, places: dict[str, tuple[Row, int]], axis: Axis, is_whole: bool
) -> list[list[str]]:
    """Return, for each label of the index, those of the table that add up to it.

    `places` maps each of the table's labels to the row and column where it first stands. If `is_whole`, an
    age band of the index that the table does not reach is an error; otherwise it has no members.
    """
    positions = positions_of(places, axis, table.is_guessed)
    members = [[x for x, k in positions.items() if k == i] for i in range(len(axis.labels))]
    coarse = index_bands(axis.labels)
    fine = bands_of(places, are_ages=bool(table.conventions.count))
    if coarse and fine:
        members = [_bands_within(table, places, axis, x, band, fine, is_whole) for x, band in coarse.items()]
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
        and normalise_title(x) not in TOTALS
        and not (coarse and x in fine and any(map(fine[x].overlaps, coarse.values())))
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


def _bands_within(
    table: TextTable,
    places: dict[str, tuple[Row, int]],
    axis: Axis,
    label: str,
    band: Band,
    fine: dict[str, Band],
    is_whole: bool,
) -> list[str]:
    """Return the labels of the table's `fine` bands that make up one band of the index.

    Bands that cross its ends, or that leave gaps in it, are refused. A line list may leave gaps.
    """
    inside = [x for x, part in fine.items() if band.contains(part)]
    crossing = [x for x, part in fine.items() if band.overlaps(part) and x not in inside]
    if table.conventions.count and not crossing:
        return inside
    if not table.conventions.count and (tiles := covering_bands(band, fine)):
        if fine[tiles[-1]].high < min(band.high, _OLDEST_CLOSED):
            message = f"the table's bands end with `{tiles[-1]}`, so `{label}` holds nobody older"
            table.warn(message, "check that the table is whole", *places[tiles[-1]])
        return [x for x in fine if fine[x] in map(fine.__getitem__, tiles)]
    if crossing:
        narrowest = min(crossing, key=lambda x: (fine[x].high - fine[x].low, -fine[x].low))
        if inside or not any(fine[narrowest].contains(x) and x != fine[narrowest] for x in fine.values()):
            message = (
                f"the band `{narrowest}` does not nest in those of `{axis.name}`: it lies partly in `{label}`"
            )
            raise table.fault(*places[narrowest], message, "choose bands that end where the table's do")
    if inside or is_whole:
        message = f"the table's bands do not cover all of `{label}` in `{axis.name}`"
        hint = f"it has {listed(inside or fine)}: choose bands that they fill"
        raise table.fault(*places[(inside or list(fine))[0]], message, hint)
    return []
