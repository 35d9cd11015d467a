"""A hook for mkdocs: each stored notebook becomes a page, and a further page shows them all."""

from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"
_INDEX = """# Gallery

Whole analyses, with their code and results. Each is a notebook that you can download and run.

<div class="grid cards" markdown>

{cards}

</div>
"""


def _contents() -> Iterator[tuple[str, str | bytes]]:
    cards = []
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        page, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        title, _, rest = page.strip().partition("\n")
        yield f"{path.stem}.md", f"{title}\n\n[Download the notebook]({path.name})\n{rest}"
        yield path.name, path.read_bytes()
        yield from resources["outputs"].items()
        name, picture = title.lstrip("# "), next(iter(resources["outputs"]))
        cards.append(f"- [![]({picture})]({path.stem}.md)\n\n    **[{name}]({path.stem}.md)**")
    yield "index.md", _INDEX.format(cards="\n\n".join(cards))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, content in _contents():
        files.append(File.generated(config, f"gallery/{name}", content=content))
    return files
