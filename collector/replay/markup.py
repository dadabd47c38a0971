"""HTML and SVG in which a plain string can only ever be text."""

from collections.abc import Iterable
from html import escape


class Markup(str):
    """Already escaped."""


def tag(name: str, /, *children: str, **attributes: str | float) -> Markup:
    """`class_` gives `class`, and `aria_label` gives `aria-label`."""
    values = {key: f"{value:.4g}" if isinstance(value, float) else str(value) for key, value in attributes.items()}
    spelled = "".join(f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"' for key, value in values.items())
    inside = "".join(child if isinstance(child, Markup) else escape(child) for child in children)
    return Markup(f"<{name}{spelled}>{inside}</{name}>")


def table(label: str, headings: Iterable[str], rows: Iterable[Iterable[str]], class_: str = "") -> Markup:
    """Each row's first cell is its heading. On a narrow screen the table scrolls within its box."""
    head = tag("tr", *(tag("th", heading, scope="col") for heading in headings))
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in rest))
        for first, *rest in map(list, rows)
    )
    whole = tag("table", tag("thead", head), tag("tbody", *body))
    return tag("div", whole, class_=f"scroll {class_}".strip(), tabindex=0, role="region", aria_label=label)
