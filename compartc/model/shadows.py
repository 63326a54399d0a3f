"""The names of hidden parameters. Each holds a default that a scenario reads, as in `beta = beta / 2`."""

# No name in a spec can hold a backtick.
_MARK = "`default"


def shadow_of(name: str) -> str:
    return name + _MARK


def is_shadow(name: str) -> bool:
    return name.endswith(_MARK)


def shadowed_by(shadow: str) -> str:
    return shadow.removesuffix(_MARK)
