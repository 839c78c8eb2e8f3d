"""HTML in which text stays text: every string is escaped, unless this module made it."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from drkrnet_tf.report.saving import png_bytes

CSS_PIXELS_PER_INCH = 96


class Html(str):
    """Markup that is already safe."""


def join(*parts: str) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, *children: str, css: str = "") -> Html:
    attribute = f' class="{escape(css)}"' if css else ""
    return Html(f"<{name}{attribute}>{join(*children)}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], css: str) -> Html:
    """A table that scrolls sideways by itself where the screen is too narrow for it."""
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, css=css), css="scroll")


def picture(figure: Figure, description: str, caption: str = "") -> Html:
    """The figure as an inline PNG, at its natural size or smaller."""
    width, height = (round(CSS_PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
    source = "data:image/png;base64," + base64.b64encode(png_bytes(figure)).decode()
    image = f'<img alt="{escape(description)}" width="{width}" height="{height}" src="{source}">'
    below = tag("figcaption", caption) if caption else ""
    return Html(f'<figure style="width:{width}px">{image}{below}</figure>')


def document(title: str, stylesheet: str, *body: str) -> str:
    """A whole page. Its policy forbids the browser to run or fetch anything."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"{tag('title', title)}\n<style>{stylesheet}</style>\n</head>\n<body>\n{tag('main', *body)}\n</body>\n</html>\n"
    )
