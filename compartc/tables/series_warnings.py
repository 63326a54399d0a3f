"""The warnings about a series, by their kind: what is counted, the message and the hint."""

SERIES_WARNINGS = {
    "lacking": (
        "row",
        "the sums of `{title}` lack {count}: a label without one at some time is taken to add nothing new",
        "if so, {zero}; if their counts are not known, the sums are too low: {unknown}",
    ),
    "unknown": (
        "row",
        "the sums of `{title}` lack {count}, which leaves the sum of that time without a value",
        "if nothing was counted there, {zero}",
    ),
    "zeroed": (
        "empty cell",
        "`{title}` has {count}, taken to add nothing",
        "if a count was not yet reported or is not known, write `x` in its cell",
    ),
    "level": (
        "time",
        "`{title}` is a level and no count, so it stays missing at {count}",
        "if it was 0 then, write that in the table",
    ),
    "stratum": (
        "cell",
        "`{title}` has no value in {count}, so that label has none at that time",
        "if nothing was counted there, {zero}",
    ),
    "joins": (
        "running total",
        "the sums of `{title}` take the first value of {count} as new, where a label starts after the others",
        "if that value includes earlier counts, its sum is too high: add the earlier rows, with empty cells",
    ),
    "blank": (
        "cell",
        "`{title}` has no value in {count}, which leaves the sum of that time without one too",
        "if nothing was counted there, {zero}",
    ),
    "common": (
        "row",
        "`{title}` is equal in the rows that are added up, and is used once for each sum, as a factor",
        "if it is a count that adds up too, such as the number tested, give a table with its sums",
    ),
    "twice": (
        "row",
        "the sums of `{title}` leave out {count} with the same time, labels and value as another",
        "if these are no duplicates, add up over the column that tells them apart too",
    ),
    "falls": (
        "time",
        "the running total `{title}` falls {count}, which gives a negative new count",
        "that corrects earlier counts; in sums, as with {weekly}, it is set against them",
    ),
    "negative": (
        "negative value",
        "the sums of `{title}` take in {count}",
        "a correction belongs there; but if it is a code for a missing value, such as -999, empty the cell",
    ),
    "gaps": (
        "value",
        "where `{title}` has gaps, a new count would cover several rows, and is left out: {count}",
        "sums, as with {weekly}, can take them in",
    ),
    "partial": (
        "sum",
        "`{title}` does not cover every period wholly, so the table lacks {count}",
        "a part of a period would pass for a low count",
    ),
}
