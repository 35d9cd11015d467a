"""The report's page, from the templates. They escape all that they are given."""

import functools
import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .arguments import in_options
from .attempts import Skipped

if TYPE_CHECKING:
    from jinja2.environment import Environment, TemplateModule

    from .study import AsRead

_OPTION = re.compile(r"(?<![\w-])(--[a-z][a-z-]*)")


@functools.cache
def _templates() -> "Environment":
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxbehav._app", encoding="utf-8"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["in_options"] = in_options
    templates.filters["split_at_options"] = lambda text: _OPTION.split(str(text))
    templates.filters["thousands"] = "{:,}".format
    templates.tests["skipped"] = lambda result: isinstance(result, Skipped)
    return templates


class Section(NamedTuple):
    title: str
    body: "TemplateModule"

    @property
    def anchor(self) -> str:
        return self.title.lower().replace(" ", "-")


def section(title: str, template: str, /, **values: object) -> Section:
    """The template of this name in `templates/sections`, filled in."""
    body = _templates().get_template(f"sections/{template}.html").make_module(values)
    return Section(title, body)


def filled(template: str, **values: object) -> str:
    return _templates().get_template(template).render(values)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def document(
    title: str,
    summary: str,
    sections: Sequence[Section],
    files: Mapping[str, bytes],
    preface: str | None = None,
    as_read: Sequence["AsRead"] = (),
) -> bytes:
    """A page that loads nothing and runs nothing. Its head lists the `files` beside it."""
    digests = {name: digest(content) for name, content in files.items()}
    template = _templates().get_template("page.html")
    text = template.render(
        title=title,
        summary=summary,
        preface=preface,
        as_read=as_read,
        sections=sections,
        digests=digests,
    )
    return text.encode(errors="replace")
