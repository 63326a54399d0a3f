"""The order of values: the spec, defaults, the scenario, and then what is set."""

from collections.abc import Sequence

from compartc.tables.parameters import Setting


def has_files(settings: Sequence[Setting]) -> bool:
    """Defaults and files come first, and then what is set by name."""
    return bool(settings) and settings[0].origin is not None


def made_under(settings: Sequence[Setting]) -> str | None:
    """The scenario of a result among the settings. It applies where no other is asked for."""
    found = None
    for setting in settings:
        found = (setting.origin and setting.origin.scenario) or found
    return found


def in_order(
    scenario: str | None, settings: Sequence[Setting]
) -> tuple[list[Setting], str | None, list[Setting]]:
    """What lies beneath the scenario, the scenario, and what lies on top of it.

    Under its own scenario, a result is put together as it was made, so that the scenario acts once. Under
    another, it is a set of numbers.
    """
    if not has_files(settings):
        return [], scenario, list(settings)
    scenario = made_under(settings) if scenario is None else scenario
    below, above = list[Setting](), list[Setting]()
    for setting in settings:
        if not (origin := setting.origin):
            above.append(setting)
        elif scenario is not None and origin.scenario == scenario:
            if setting.role != "scenario":
                (below if setting.role == "default" else above).append(setting)
        elif setting.role != "default":
            (below if origin.is_defaults else above).append(setting)
    return below, scenario, above
