"""The order in which values apply: the spec's, then defaults, then the scenario, and then what is set."""

from collections.abc import Sequence

from compartc.tables.parameters import Setting


def has_files(settings: Sequence[Setting]) -> bool:
    """Return whether any setting comes from a file. Those come before all that are set by name."""
    return bool(settings) and settings[0].origin is not None


def made_under(settings: Sequence[Setting]) -> str | None:
    """Return the scenario of the last result among the settings that has one.

    It applies where no other is asked for.
    """
    scenario = None
    for setting in settings:
        if setting.origin and setting.origin.scenario:
            scenario = setting.origin.scenario
    return scenario


def in_order(
    scenario: str | None, settings: Sequence[Setting]
) -> tuple[list[Setting], str | None, list[Setting]]:
    """Return the settings that apply before the scenario, the scenario, and those that apply after it.

    Under its own scenario, a result is put together as it was made, so that the scenario acts once. Under
    another, it is a set of numbers.
    """
    if not has_files(settings):
        return [], scenario, list(settings)
    scenario = made_under(settings) if scenario is None else scenario
    below: list[Setting] = []
    above: list[Setting] = []
    for setting in settings:
        origin = setting.origin
        if not origin:
            above.append(setting)
        elif scenario is not None and origin.scenario == scenario:
            if setting.role == "default":
                below.append(setting)
            elif setting.role != "scenario":
                above.append(setting)
        elif setting.role == "default":
            continue
        elif origin.is_defaults:
            below.append(setting)
        else:
            above.append(setting)
    return below, scenario, above
