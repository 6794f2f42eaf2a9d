"""Charts as SVG."""

import math
from html import escape
from typing import Iterator, Mapping, Sequence

Points = Sequence[tuple[float, float]]

WIDTH, HEIGHT = 720, 400
LEFT, RIGHT, TOP, BOTTOM = 64, 696, 72, 344
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#555555")


def _ticks(highest: float) -> list[float]:
    """Round values, from 0 to `highest` or just beyond."""
    highest = highest or 1
    power = 10.0 ** math.floor(math.log10(highest / 8))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor * 8 >= highest)
    return [step * index for index in range(math.ceil(highest / step) + 1)]


def _text(x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{escape(words)}</text>'


def _line(x1: float, y1: float, x2: float, y2: float, colour: str, more: str = "") -> str:
    return f'<path d="M{x1:.0f} {y1:.0f}L{x2:.0f} {y2:.0f}" stroke="{colour}"{more}/>'


def _svg(title: str, height: int, *parts: str) -> str:
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">',
        f'<title>{escape(title)}</title><rect width="100%" height="100%" fill="white"/>',
        _text(LEFT, 26, title, "start", ' font-size="16" font-weight="bold"'), *parts, "</svg>\n"])


def ratio_chart(title: str, names: Sequence[str], rows: Mapping[str, Sequence[float]]) -> str:
    """Bars from 1x on a logarithmic scale. Each row has one for each of `names`."""
    left, bar, pitch = 250, 14, 14 * len(names) + 12
    bottom = TOP + pitch * len(rows)
    widest = math.log10(max(10, *(ratio for row in rows.values() for ratio in row)))

    def across(ratio: float) -> float:
        return left + (RIGHT - 30 - left) * math.log10(ratio) / widest

    def parts() -> Iterator[str]:
        for index, name in enumerate(names):
            x = left + 120.0 * index
            yield _line(x, 48, x + 18, 48, COLOURS[index], ' stroke-width="10"')
            yield _text(x + 24, 52, name, "start")
        for power in range(int(widest) + 1):
            x = across(10 ** power)
            yield _line(x, TOP - 8, x, bottom, "#ddd" if power else "#555")
            yield _text(x, bottom + 16, f"{10 ** power}x")
        for number, (label, row) in enumerate(rows.items()):
            top = TOP + pitch * number
            yield _text(left - 12, top + bar * len(row) / 2 + 4, label, "end")
            for index, ratio in enumerate(row):
                y = top + bar * (index + 0.5)
                yield _line(left, y, across(ratio), y, COLOURS[index], f' stroke-width="{bar - 2}"')
                yield _text(max(left, across(ratio)) + 5, y + 4,
                            f"{ratio:.{0 if ratio >= 10 else 1}f}x", "start", ' font-size="12"')

    return _svg(title, bottom + 28, *parts())


def line_chart(title: str, x_label: str, y_label: str, series: Mapping[str, Points],
               marks: Sequence[tuple[float, str]] = ()) -> str:
    """Both axes start at 0. `marks` are labelled vertical lines, for events."""
    x_ticks = _ticks(max(x for points in series.values() for x, _ in points))
    y_ticks = _ticks(max(y for points in series.values() for _, y in points))

    def across(x: float) -> float:
        return LEFT + (RIGHT - LEFT) * x / x_ticks[-1]

    def down(y: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * y / y_ticks[-1]

    def frame() -> Iterator[str]:
        yield _text((LEFT + RIGHT) / 2, HEIGHT - 14, x_label)
        yield _text(-(TOP + BOTTOM) / 2, 20, y_label, more=' transform="rotate(-90)"')
        for y in y_ticks:
            yield _line(LEFT, down(y), RIGHT, down(y), "#ddd" if y else "#555")
            yield _text(LEFT - 8, down(y) + 4, f"{y:g}", "end")
        for x in x_ticks:
            yield _text(across(x), BOTTOM + 20, f"{x:g}")
        for index, (x, words) in enumerate(marks):
            yield _line(across(x), TOP, across(x), BOTTOM, "#999", ' stroke-dasharray="4"')
            yield _text(across(x) + 4, TOP + 14 + index % 2 * 14, words, "start", ' font-size="11"')

    def curves() -> Iterator[str]:
        legend = LEFT
        for index, (name, points) in enumerate(series.items()):
            colour = COLOURS[index % len(COLOURS)]
            path = " ".join(f"{across(x):.1f},{down(y):.1f}" for x, y in points)
            yield f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>'
            for x, y in points if len(points) <= 20 else ():
                yield f'<circle cx="{across(x):.1f}" cy="{down(y):.1f}" r="3" fill="{colour}"/>'
            yield _line(legend, 48, legend + 18, 48, colour, ' stroke-width="3"')
            yield _text(legend + 24, 52, name, "start")
            legend += 44 + 7 * len(name)

    return _svg(title, HEIGHT, *frame(), *curves())
