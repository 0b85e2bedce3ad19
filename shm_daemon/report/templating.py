"""The Jinja2 environment of the report's templates.

In an ``.html`` template every value is escaped and has its control characters spelled out, so that no user's text can
become an element. A ``.txt`` template gives plain text to Python, and is escaped like any text where it enters the
page. Never import one into an HTML template, which would take its output for markup.
"""

import html
import re

import jinja2
from jinja2.nodes import EvalContext
from markupsafe import Markup

from shm_daemon.report import wording
from shm_daemon.store.measures import value_of
from shm_daemon.util.text import printable

# A name of up to this many letters stays on one line of a table.
SHORT_NAME_LETTERS = 12

_BREAK_BESIDE_TAG = re.compile(r"(?<=>)\n\s*|\n\s*(?=<)|\A\s+")
_BREAK_IN_TEXT = re.compile(r"\n\s*")
_END_OF_BLOCK = re.compile(r"</(?:html|section|tr|p|li|figure|h1|h2|h3)>")
_APOSTROPHE = re.compile(r"(?<=\w)'(?=\w)")


def _escape(text: str) -> Markup:
    return Markup(html.escape(printable(text)))


@jinja2.pass_eval_context
def _finalize(context: EvalContext, value: object) -> object:
    """Applied to every ``{{ value }}``. None gives nothing."""
    if value is None:
        return ""
    if context.autoescape and not isinstance(value, Markup):
        return _escape(str(value))
    return value


def _unwrap(page: str) -> Markup:
    """Take a template's own line breaks and indentation out of its output, which leaves a line for each block.

    A break beside a tag counts as nothing, and one within a sentence as a space.
    """
    page = _BREAK_BESIDE_TAG.sub("", page)
    page = _BREAK_IN_TEXT.sub(" ", page)
    page = _APOSTROPHE.sub("&#x27;", page)  # As in the values, so that a phrase has one spelling in the file.
    return Markup(_END_OF_BLOCK.sub("\\g<0>\n", page))


def _is_short_name(name: str) -> bool:
    return len(_escape(name)) <= SHORT_NAME_LETTERS


environment = jinja2.Environment(
    loader=jinja2.PackageLoader("shm_daemon.report"),
    autoescape=jinja2.select_autoescape(disabled_extensions=["txt"], default=True),
    undefined=jinja2.StrictUndefined,
    finalize=_finalize,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
environment.tests["short_name"] = _is_short_name
environment.filters |= {
    "unwrap": _unwrap,
    "value": value_of,
    "number": wording.number,
    "fixed": wording.fixed,
    "whole": wording.whole,
    "signed": wording.signed,
    "share": wording.share,
    "damage": wording.damage,
    "years": wording.years,
    "day": wording.day,
    "minute": wording.minute,
    "duration": wording.duration,
    "names": wording.names,
    # With a format specification of Python's, as in {{ slope|spec("g") }}.
    "spec": format,
}
