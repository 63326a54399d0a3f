"""Where the shipped templates and specs are."""

from pathlib import Path

PACKAGE = Path(__file__).parent

# A wheel holds both folders inside the package; a checkout holds them beside it.
_ROOT = PACKAGE if (PACKAGE / "templates").is_dir() else PACKAGE.parent
TEMPLATES = _ROOT / "templates"
SPECS = _ROOT / "specs"


def shipped_specs() -> dict[str, Path]:
    """Return the path of each shipped spec, by its name."""
    return {path.stem: path for path in sorted(SPECS.glob("*.comp"))}
