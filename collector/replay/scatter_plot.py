"""Lays out the report's plots of one figure against another, so that no label covers another, or a dot."""

import math
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

# In the units of the SVG's viewBox, as are all places here.
LEFT, RIGHT, TOP, BOTTOM = 62, 362, 12, 212
_MOST_AXIS_STEPS = 4
_LINE_HEIGHT = 15
_CHARACTER_WIDTH = 7.4  # more than the mean of any common bold font at 11 px
_LONGEST_LABEL = 18
_DOT_CLEARANCE = 7


class PlotPoint(NamedTuple):
    label: str
    x: float
    y: float
    policy: str
    """Whose colour it has."""
    is_variant: bool = False
    """Variants are small. A line joins them and their policy's own point, in the order given."""


class _Box(NamedTuple):
    left: float
    right: float
    top: float
    bottom: float

    def meets(self, other: "_Box") -> bool:
        return (
            self.left < other.right and other.left < self.right and self.top < other.bottom and other.top < self.bottom
        )


class PlacedPoint(NamedTuple):
    point: PlotPoint
    x: float
    y: float
    text: str
    text_x: float
    text_y: float
    """Of the text's middle, and `text_x` of its end that is nearer to the dot."""


class ScatterPlot(NamedTuple):
    x_ticks: dict[str, float]
    y_ticks: dict[str, float]
    points: list[PlacedPoint]


def _axis_values(largest: float) -> list[float]:
    """Round numbers from 0 to just past `largest`."""
    least_step = max(largest, 0.01) / _MOST_AXIS_STEPS
    power = 10.0 ** math.floor(math.log10(least_step))
    step = next(digit * power for digit in (1, 2, 5, 10) if digit * power > least_step)
    return [step * number for number in range(int(largest // step) + 2)]


def _tick_text(value: float) -> str:
    return f"{value / 1e6:g}M" if value >= 1e6 else f"{value:,g}"


def _label_places(x: float, y: float, width: float) -> Iterator[_Box]:
    """Beside the dot, and then ever further above and below that. In a full plot they go on below it."""
    for lines in count():
        for middle in (y - lines * _LINE_HEIGHT / 2, y + lines * _LINE_HEIGHT / 2):
            for left in (x + _DOT_CLEARANCE + 1, x - _DOT_CLEARANCE - 1 - width):
                box = _Box(left, left + width, middle - _LINE_HEIGHT / 2, middle + _LINE_HEIGHT / 2)
                is_full = lines * _LINE_HEIGHT / 2 > BOTTOM - TOP
                if box.left >= LEFT and box.right <= RIGHT and box.top >= 0 and (box.bottom <= BOTTOM or is_full):
                    yield box


def scatter_plot(points: Sequence[PlotPoint]) -> ScatterPlot:
    x_values = _axis_values(max(point.x for point in points))
    y_values = _axis_values(max(point.y for point in points))

    def x_at(value: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * value / x_values[-1], 1)

    def y_at(value: float) -> float:
        return round(BOTTOM - (BOTTOM - TOP) * value / y_values[-1], 1)

    dots = [(x_at(point.x), y_at(point.y)) for point in points]
    taken = [_Box(x - _DOT_CLEARANCE, x + _DOT_CLEARANCE, y - _DOT_CLEARANCE, y + _DOT_CLEARANCE) for x, y in dots]
    placed = []
    for point, (x, y) in zip(points, dots, strict=True):
        text = point.label if len(point.label) <= _LONGEST_LABEL else f"…{point.label[1 - _LONGEST_LABEL :]}"
        places = _label_places(x, y, len(text) * _CHARACTER_WIDTH)
        box = next(box for box in places if not any(map(box.meets, taken)))
        taken.append(box)
        placed.append(
            PlacedPoint(point, x, y, text, box.left if box.left > x else box.right, (box.top + box.bottom) / 2)
        )
    return ScatterPlot(
        {_tick_text(value): x_at(value) for value in x_values},
        {_tick_text(value): y_at(value) for value in y_values},
        placed,
    )
