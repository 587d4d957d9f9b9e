"""The frame of every page: sections of text, tables and plotly figures, in one offline file.

    render_page("A study", [Section("Load", ["Some words.", figure, Table(header, rows)])])

All text is escaped, except inside a figure: pass the user's words there through `label`.
"""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, TypeAlias

INK, GREY, PALE, RULE = "#17232e", "#66747f", "#d5dce2", "#e9edf0"
TEAL, ORANGE, BLUE, RED = "#0b8577", "#e07b26", "#3567c4", "#c5303e"
PURPLE, GOLD = "#8455b8", "#b08a00"
PALETTE = (TEAL, ORANGE, BLUE, PURPLE, RED, GOLD, GREY)
FONT = 'system-ui, -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif'

_AXIS = {
    "automargin": True,
    "gridcolor": RULE,
    "linecolor": PALE,
    "tickcolor": PALE,
    "zerolinecolor": PALE,
    "tickfont": {"color": GREY},
    "ticklabelstandoff": 3,
    "title": {"font": {"color": GREY, "size": 12}, "standoff": 10},
}
THEME = {
    "layout": {
        "colorway": PALETTE,
        "font": {"family": FONT, "size": 12, "color": INK},
        "hoverlabel": {"bgcolor": "white", "bordercolor": PALE, "font": {"color": INK}},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "margin": {"l": 48, "r": 20, "t": 40, "b": 44},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "xaxis": _AXIS | {"autotickangles": [0, 90], "ticks": "outside"},
        "yaxis": _AXIS,
    }
}
_HEIGHT_PX = 380

Figure: TypeAlias = Any
"""A `plotly.graph_objects.Figure`, or a dict with its `data` and `layout`."""


@dataclass(frozen=True)
class Table:
    """The first `text_columns` are set left; the others hold figures and are set right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    highlight: int | None = None
    """The row that the page is about."""


@dataclass(frozen=True)
class Branch:
    title: str
    depth: int
    share: float | None
    """How full its bar is."""
    value: str
    note: str
    figure: Figure


@dataclass(frozen=True)
class Tree:
    """A list to choose from, above the chart of the branch that is chosen."""

    branches: Sequence[Branch]
    chosen: int = 0


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[str | Table | Tree | Figure]
    """A string is a paragraph."""


@dataclass(frozen=True)
class Headline:
    """One large figure at the top of the page."""

    title: str
    value: str
    note: str = ""


def label(text: str) -> str:
    """Text for a figure. Plotly would read tags in it, and `%{…}` in a hover template."""
    return html.escape(text, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def render_page(
    title: str,
    sections: Sequence[Section],
    *,
    subtitle: str = "",
    headlines: Sequence[Headline] = (),
    warnings: Sequence[str] = (),
) -> str:
    # Imported here, because most commands never draw.
    from jinja2 import Environment, StrictUndefined
    from plotly.offline import get_plotlyjs

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["table"] = lambda block: isinstance(block, Table)
    environment.tests["tree"] = lambda block: isinstance(block, Tree)
    environment.filters["chart"] = _chart
    folder = files("valleyfill.outputs")
    return environment.from_string((folder / "page.html").read_text("utf-8")).render(
        title=title,
        subtitle=subtitle,
        headlines=headlines,
        warnings=warnings,
        sections=sections,
        styles=(folder / "page.css").read_text("utf-8"),
        plotly=get_plotlyjs(),
    )


def _chart(figure: Figure) -> str:
    """The figure in the project's theme, as JSON that can't end the script that holds it."""
    from plotly.io.json import to_json_plotly

    parts = figure if isinstance(figure, dict) else figure.to_plotly_json()
    layout = {"height": _HEIGHT_PX, **parts.get("layout", {}), "template": THEME}
    text: str = to_json_plotly({"data": parts["data"], "layout": layout})
    return text.replace("<", "\\u003c")
