"""Fill the docs' generated parts: result tables from `results/`, and settings from the schema.

A part lies between `<!-- SOURCE -->` and `<!-- end -->`. Run `make docs` after a result changes.
"""

import json
import re
from pathlib import Path

from distdiff.config import Config

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_PART = re.compile(r"<!-- (\S+) -->\n.*?<!-- end -->", re.DOTALL)


def settings_table() -> str:
    lines = ["| Key | Default | Meaning |", "|---|---|---|"]
    for section, values in Config():
        for name, field in getattr(type(values), "model_fields", {}).items():
            default = "" if field.default is None else json.dumps(field.default).strip('"')
            lines.append(f"| `{section}.{name}` | {default} | {field.description} |")
    return "\n".join(lines) + "\n"


def refreshed(page: Path) -> str:
    def fill(match: re.Match[str]) -> str:
        content = settings_table() if match[1] == "settings" else (ROOT / match[1]).read_text()
        return f"<!-- {match[1]} -->\n{content}<!-- end -->"

    return _PART.sub(fill, page.read_text())


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(refreshed(path))
