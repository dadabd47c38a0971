"""The report's plots, as inline SVG that takes its colours from the page."""

from collections.abc import Mapping

import numpy as np

from idlecast.collector.replay.markup import Markup, tag
from idlecast.models.history import Floats

FEWEST_FORECASTS = 20
_LEFT, _TOP, _SIDE = 44.0, 10.0, 200.0


def _x(share: float) -> float:
    return _LEFT + _SIDE * float(share)


def _y(share: float) -> float:
    return _TOP + _SIDE * (1 - float(share))


def _axes(across: str, up: str) -> list[Markup]:
    parts = []
    for share in (0, 0.25, 0.5, 0.75, 1):
        parts += [
            tag("line", x1=_x(share), y1=_y(0), x2=_x(share), y2=_y(1), class_="grid"),
            tag("line", x1=_x(0), y1=_y(share), x2=_x(1), y2=_y(share), class_="grid"),
            tag("text", f"{share:.0%}", x=_x(share), y=_y(0) + 15, text_anchor="middle"),
            tag("text", f"{share:.0%}", x=_x(0) - 5, y=_y(share) + 4, text_anchor="end"),
        ]
    return [
        *parts,
        tag("line", x1=_x(0), y1=_y(0), x2=_x(1), y2=_y(1), class_="ideal"),
        tag("text", across, x=_x(0.5), y=_y(0) + 31, text_anchor="middle"),
        tag("text", up, transform=f"translate(8 {_y(0.5):g}) rotate(-90)", text_anchor="middle"),
    ]


def _curve(name: str, colour: str, sums: Floats) -> Markup:
    counts, said, happened = sums[:, sums[0] >= FEWEST_FORECASTS]
    said, happened = said / counts, happened / counts
    points = " ".join(f"{_x(x):.1f},{_y(y):.1f}" for x, y in zip(said, happened, strict=True))
    dots = (
        tag(
            "circle",
            tag("title", f"{name}: forecast {x:.1%}, observed {y:.1%}, {n:,.0f} times"),
            cx=_x(x),
            cy=_y(y),
            r=radius,
        )
        for x, y, n, radius in zip(said, happened, counts, 2 + 5 * np.sqrt(counts / sums[0].sum()), strict=True)
    )
    return tag("g", tag("polyline", points=points), *dots, class_=colour)


def calibration_plot(title: str, sums: Mapping[str, Floats], colours: Mapping[str, str]) -> Markup:
    """`sums` are a Tally's, by model. The first model is drawn on top."""
    curves = [_curve(name, colours[name], model_sums) for name, model_sums in reversed(list(sums.items()))]
    plot = tag("svg", *_axes("forecast", "observed"), *curves, viewBox="0 0 262 248", role="img", aria_label=title)
    legend = tag("p", *(tag("span", name, class_=colours[name]) for name in sums), class_="legend")
    return tag("figure", tag("figcaption", title), plot, legend)


def bar(share: float, label: str, colour: str) -> Markup:
    """A figure, and beside it a bar that fills this share of its box."""
    fill = tag("i", style=f"width:{100 * min(share, 1):.1f}%", class_=colour)
    return tag("span", tag("span", label), tag("span", fill), class_="bar")
