"""Prints docs/capabilities.md from the table in compartc/model/capabilities.py."""

from compartc.model.capabilities import (
    FEATURE_WORDING,
    OPERATION_NAMES,
    PAIR_REFUSALS,
    PARTS,
    REFUSALS,
    TABLE,
    Cell,
    Feature,
    Operation,
    Refusal,
    refusal_of,
)

INTRODUCTION = """\
# What works with what

Can a model with a delay be run stochastically? The tables below say no, and compartc refuses it by name:

```comp
# latent.comp
compartments S = 990, I = 10, R
S -> I : 0.3 * S * delay(I, 2) / 1000
I -> R @ 0.1
```

```console
$ compartc run latent.comp --method ssa
error[E408]: a run by `ssa` cannot take the delay `delay(I, 2)`: it keeps no past states
…
```

| Cell | Meaning |
|---|---|
| yes | It works, within the [limits of size](limits.md). |
| frozen | It works on the model [as it is at one time](analysis.md#what-is-analysed), and does not follow later changes. |
| mean | It works on the model [with each noise at its mean](analysis.md#noise), and says so. |
| no | It is refused, for the [reason](#reasons) with that number. A part of an analysis or a report is left out instead. A command that takes no schedule has no `--schedule`. |

A model with several features is refused if any of them has a no. Whether a result exists still depends on the model: one
with births has no final size, and a proof may fail.

This page is generated from `compartc/model/capabilities.py` by `make docs`."""  # noqa: E501

TITLES = ("The form of the model", "Changes in time", "Noise")


def markdown_table(heading: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (heading, *rows)]
    lines.insert(1, "|---" * len(heading) + "|")
    return "\n".join(lines)


def capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def heading_of(feature: Feature) -> str:
    return capitalised(feature.replace("_", " "))


def cell_text(operation: Operation, feature: Feature) -> str:
    """Return a cell's word, and for a refusal the number of its reason."""
    if found := refusal_of(operation, [feature]):
        return f"**no** {REFUSALS.index(found[0]) + 1}"
    return TABLE[operation, feature]


def section(title: str, cells: dict[tuple[Operation, Feature], Cell]) -> str:
    """Return the section for one part of the table: what its features are, and its cells."""
    features = list(dict.fromkeys(feature for _, feature in cells))
    meanings = [[heading_of(x), FEATURE_WORDING[x].meaning] for x in features]
    rows = [
        [capitalised(OPERATION_NAMES[operation]), *(cell_text(operation, x) for x in features)]
        for operation in Operation
    ]
    legend = markdown_table(["Feature", "In a spec"], meanings)
    return "\n\n".join([f"## {title}", legend, markdown_table(["", *map(heading_of, features)], rows)])


def reason_row(number: int, refusal: Refusal) -> list[str]:
    """Return the row of one reason. That of a pair has no cell to point to it, so it says what it refuses."""
    cause = capitalised(refusal.cause)
    if refusal.together_with:
        operations = ", ".join(OPERATION_NAMES[x] for x in refusal.operations)
        features = " or ".join(map(heading_of, refusal.features))
        pair = f"{features} together with {heading_of(refusal.together_with)}"
        cause = f"{pair}, for {operations}: {refusal.cause}"
    return [str(number), f"`{refusal.code}`", f"{cause}.", f"{capitalised(refusal.fix)}."]


def manual() -> str:
    """Return the text of the page."""
    rows = [reason_row(number, refusal) for number, refusal in enumerate(REFUSALS + PAIR_REFUSALS, 1)]
    reasons = "## Reasons\n\n" + markdown_table(["", "Error", "Cause", "Fix"], rows)
    return "\n\n".join([INTRODUCTION, *map(section, TITLES, PARTS), reasons]) + "\n"


if __name__ == "__main__":
    print(end=manual())
