"""Merges several parameter files, or several schedules, in the order in which they were given."""

from collections.abc import Sequence

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic
from compartc.model.shadows import SCHEDULE
from compartc.simulate.values import Values, flattened, strata_among, without
from compartc.spelling import listed, split_element
from compartc.tables.parameters import Setting


def without_values(settings: Sequence[Setting], later: Values) -> list[Setting]:
    """Return the settings of earlier files, less the names and strata that a later file gives.

    In `later`, NaN marks a stratum that is not given. Appending the later settings would not be enough:
    `precedence.in_order` applies a result's values after its scenario, and so after those of a later file of
    defaults. A value with the role `default` is kept, since it is applied first in any case.
    """
    kept = []
    for setting in settings:
        if setting.name not in later or setting.role == "default":
            kept.append(setting)
            continue
        value = without(setting.value, ~np.isnan(later[setting.name]))
        if value is not None:
            kept.append(setting._replace(value=value))
    return kept


def merge_schedules(
    outline: Outline, earlier: Sequence[Setting], later: Sequence[Setting]
) -> tuple[list[Setting], list[Diagnostic]]:
    """Return the settings of both, and a warning for each earlier file that loses a column to the later one.

    Each setting is one column of a file: a schedule, or a plain value if the column never changes.
    """
    taken = [column for setting in later for column in _columns(outline, setting)]
    kept: list[Setting] = []
    lost: dict[str, list[str]] = {}
    for setting in earlier:
        columns = _columns(outline, setting)
        name = split_element(columns[0])[0]
        own = strata_among(outline, name, columns)
        replaced = own & strata_among(outline, name, taken)
        if not replaced.any():
            kept.append(setting)
            continue
        strata = np.reshape(outline.strata(name), own.shape)
        assert setting.origin is not None
        names = [name] if replaced.all() else strata[replaced].tolist()
        lost.setdefault(setting.origin.label, []).extend(names)
        if setting.name == SCHEDULE:
            for stratum in strata[own & ~replaced].tolist():
                kept.append(setting._replace(value=setting.value._replace(columns=[stratum])))
        elif (value := without(setting.value, replaced)) is not None:
            kept.append(setting._replace(value=value))
    warnings = []
    for label, names in lost.items():
        assert later[0].origin is not None
        message = f"{listed(names)} in {label} is passed over, as {later[0].origin.label} has it too"
        hint = "to use both, multiply two parameters in the spec, and schedule one in each"
        warnings.append(Diagnostic("W507", message, hint))
    return [*kept, *later], warnings


def _columns(outline: Outline, setting: Setting) -> list[str]:
    """Return the parameter or the strata that one setting of a schedule file is for."""
    if setting.name == SCHEDULE:
        return list(setting.value.columns)
    return list(flattened(outline, {setting.name: setting.value}))
