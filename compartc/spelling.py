"""When two names are the same, and which name a misspelt one was meant to be."""

import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import SupportsIndex

_LOOKALIKES = str.maketrans({"µ": "μ", "′": "'", "’": "'", "″": "''"})
_LONGEST_LIST = 12  # names in a message
_LONGEST_COMPARED = 500  # characters in a name


def canonical(name: str) -> str:
    """Return the one spelling that is shared by all names that look like `name`."""
    return name if name.isascii() else unicodedata.normalize("NFC", name).translate(_LOOKALIKES)


def label_positions(labels: Sequence[str]) -> dict[str, int]:
    """Return the position of each label. A code such as `01` is also found as `1`, unless that is a label."""
    numbers = {x.lstrip("0") or "0": k for k, x in enumerate(labels) if x.isdecimal()}
    return numbers | {canonical(x): k for k, x in enumerate(labels)}


def element_names(name: str, axes: Sequence[Sequence[str]]) -> list[str]:
    """Return an array's element names, such as `S[child,north]`, with the last axis changing fastest.

    `axes` holds the labels of each axis. Without axes, the one element is `name` itself.
    """
    return [f"{name}[{','.join(labels)}]" for labels in itertools.product(*axes)] if axes else [name]


def closest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that `name` is most likely a misspelling of, or None if none is near."""
    if len(name) > _LONGEST_COMPARED:
        return None
    candidates = {_spelt_out(candidate): candidate for candidate in sorted(known) if candidate != name}
    spelt = _spelt_out(name)
    swapped = (spelt[:i] + spelt[i + 1] + spelt[i] + spelt[i + 2 :] for i in range(len(spelt) - 1))
    matches = [s for s in (spelt, *swapped) if s in candidates]
    matches = matches or difflib.get_close_matches(spelt, candidates, n=1, cutoff=0.65)
    return candidates[matches[0]] if matches else None


def did_you_mean(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """Return a hint that offers the nearest known name, or else `otherwise`, or else lists them."""
    known = list(known)
    if match := closest(name, known):
        return f"did you mean `{match}`?"
    if otherwise or not known:
        return otherwise
    return "choose from " + listed(known)


def listed(names: Iterable[str]) -> str:
    """Return the names in backticks, separated by commas. A long list is cut short."""
    names = list(names)
    more = f" and {len(names) - _LONGEST_LIST} more" if len(names) > _LONGEST_LIST else ""
    return ", ".join(f"`{name}`" for name in names[:_LONGEST_LIST]) + more


@functools.lru_cache(maxsize=100_000)
def _spelt_out(name: str) -> str:
    """Return a name in lower case, without underscores, and with Greek letters spelt out.

    So `β_1` is near `beta1`.
    """
    letters = []
    for letter in unicodedata.normalize("NFKC", name):
        words = unicodedata.name(letter, "").split()
        letters.append(words[-1].replace("LAMDA", "LAMBDA") if words[:1] == ["GREEK"] else letter)
    return "".join(letters).lower().replace("_", "")


def split_element(text: str) -> tuple[str, list[str]]:
    """Return the name and the labels of `S[child, north]`. Other text is returned with no labels."""
    name, bracket, rest = text.strip().partition("[")
    if not bracket or not rest.endswith("]"):
        return text, []
    return name.strip(), [label.strip() for label in rest[:-1].split(",")]


def split_varied(text: str) -> list[str]:
    """Split a list of varied names at its commas: `a,b=0:1,c=1,2` gives `a`, `b=0:1` and `c=1,2`.

    A comma within a list of values, brackets or backticks does not split.
    """
    items: list[str] = []
    for part in re.findall(r"(?:^|,)((?:`[^`]*`|\[[^]]*\]|\([^)]*\)|[^,])*)", text):
        if items and "=" not in part and re.search(r"=[^:]*$", items[-1]):
            items[-1] += f",{part}"
        else:
            items.append(part)
    return items


def as_typeset(name: str) -> str:
    """Return a key that is equal for names that are typeset alike, such as `k1`, `k_1` and `k₁`."""
    return unicodedata.normalize("NFKC", name).replace("_", "")


def counted(count: SupportsIndex, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
