"""When two names are the same, and which name a misspelt one was meant to be."""

import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import SupportsIndex

_LOOKALIKES = str.maketrans({"µ": "μ", "′": "'", "’": "'", "″": "''"})
_LONGEST_LIST, _LONGEST_COMPARED = 12, 500


def canonical(name: str) -> str:
    """One spelling for names that look the same."""
    return name if name.isascii() else unicodedata.normalize("NFC", name).translate(_LOOKALIKES)


def element_names(name: str, axes: Sequence[Sequence[str]]) -> list[str]:
    """`S[child,north]` and so on, with the last axis changing fastest."""
    return [f"{name}[{','.join(labels)}]" for labels in itertools.product(*axes)] if axes else [name]


def closest(name: str, known: Iterable[str]) -> str | None:
    if len(name) > _LONGEST_COMPARED:
        return None
    candidates = {_sound(candidate): candidate for candidate in sorted(known) if candidate != name}
    sound = _sound(name)
    swapped = (sound[:i] + sound[i + 1] + sound[i] + sound[i + 2 :] for i in range(len(sound) - 1))
    matches = [s for s in (sound, *swapped) if s in candidates]
    matches = matches or difflib.get_close_matches(sound, candidates, n=1, cutoff=0.65)
    return candidates[matches[0]] if matches else None


def did_you_mean(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """A hint that offers the nearest known name, or else `otherwise`, or else lists them."""
    known = list(known)
    if match := closest(name, known):
        return f"did you mean `{match}`?"
    if otherwise or not known:
        return otherwise
    return "choose from " + listed(known)


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _LONGEST_LIST} more" if len(names) > _LONGEST_LIST else ""
    return ", ".join(f"`{name}`" for name in names[:_LONGEST_LIST]) + more


@functools.lru_cache(maxsize=100_000)
def _sound(name: str) -> str:
    """The name as it is read aloud, so that `β_1` is near `beta1`."""
    letters = []
    for letter in unicodedata.normalize("NFKC", name):
        words = unicodedata.name(letter, "").split()
        letters.append(words[-1].replace("LAMDA", "LAMBDA") if words[:1] == ["GREEK"] else letter)
    return "".join(letters).lower().replace("_", "")


def split_element(text: str) -> tuple[str, list[str]]:
    """The name and the labels of `S[child, north]`."""
    name, bracket, rest = text.strip().partition("[")
    if not bracket or not rest.endswith("]"):
        return text, []
    return name.strip(), [label.strip() for label in rest[:-1].split(",")]


def split_varied(text: str) -> list[str]:
    """`a,b=0:1,c=1,2` is three names. A comma within a list, brackets or backticks parts none."""
    found: list[str] = []
    for part in re.findall(r"(?:^|,)((?:`[^`]*`|\[[^]]*\]|\([^)]*\)|[^,])*)", text):
        if found and "=" not in part and re.search(r"=[^:]*$", found[-1]):
            found[-1] += f",{part}"
        else:
            found.append(part)
    return found


def as_typeset(name: str) -> str:
    """`k_1` and `k₁` look on a page as `k1` does."""
    return unicodedata.normalize("NFKC", name).replace("_", "")


def counted(count: SupportsIndex, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
