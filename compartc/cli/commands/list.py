import re
import sys

from compartc import resources
from compartc.cli import flags
from compartc.files import read_text
from compartc.tables.writer import to_json

_HEADING = re.compile(r'^model[ \t]+(?:`[^`\n]+`|[^\s"#]+)(?:[ \t]+"(.*)")?', re.MULTILINE)


def list_specs(as_json: flags.AsJson = False) -> None:
    """List the shipped specs."""
    headings = {name: _HEADING.search(read_text(path)) for name, path in resources.shipped_specs().items()}
    titles = {name: heading[1] if heading else "" for name, heading in headings.items()}
    if as_json:
        sys.stdout.write(to_json([{"name": name, "title": title} for name, title in titles.items()]))
        return
    width = max(map(len, titles))
    for name, title in titles.items():
        print(f"{name:<{width}}  {title}")
