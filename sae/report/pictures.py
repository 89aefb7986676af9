"""One map with its title and legend, as SVG and as PNG."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BytesIO

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from sae.charts.figure import FONT, INK, rasterise
from sae.report.language import Language, english
from sae.report.page import render
from sae.report.scales import Scale

HATCHED, EMPTY = "url(#hatch)", "#eceef1"  # the fills of suppressed and of missing places

_WIDTH, _MARGIN, _HEADER, _FOOTER, _TALLEST = 1000, 40, 110, 115, 900  # in points
_PIXELS_PER_POINT = 1.6
_OVERSAMPLING = 2
_PAPER, _BETWEEN_STRIPES, _STRIPE = "#ffffff", "#dde1e6", "#8f9aa6"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class Picture:
    title: str
    subtitle: str
    source: str
    scale: Scale
    places: list[tuple[str, str]]  # outline and fill
    borders: list[str]  # the outlines of the top level
    extent: tuple[int, int]
    language: Language = field(default_factory=english)

    def svg(self) -> str:
        return self._render(0, _HEADER + self._height + _FOOTER, has_map=True)

    def png(self) -> bytes:
        """Stack the title, the map and the legend.

        Only the text goes through the SVG renderer, which takes seconds over thousands of places.
        """
        header, footer = (
            Image.open(BytesIO(rasterise(self._render(top, height), scale=_PIXELS_PER_POINT)))
            for top, height in ((0, _HEADER), (_HEADER + self._height, _FOOTER))
        )
        body = self._painted()
        whole = Image.new("RGB", (body.width, header.height + body.height + footer.height), _PAPER)
        for part, top in (
            (header, 0),
            (body, header.height),
            (footer, whole.height - footer.height),
        ):
            whole.paste(part, (0, top))
        file = BytesIO()
        whole.save(file, "png", compress_level=2, dpi=(300, 300))
        return file.getvalue()

    @property
    def _zoom(self) -> float:
        return min((_WIDTH - 2 * _MARGIN) / self.extent[0], _TALLEST / self.extent[1])

    @property
    def _origin(self) -> tuple[float, float]:
        return (_WIDTH - self._zoom * self.extent[0]) / 2, 2

    @property
    def _height(self) -> int:
        return round(self._zoom * self.extent[1]) + 4

    @property
    def _strokes(self) -> tuple[float, float]:
        """The widths of the places' lines and of the borders: the more there are, the finer."""
        return min(0.6, 14 / len(self.places) ** 0.5), min(0.9, 6 / len(self.borders) ** 0.5)

    def _render(self, top: int, height: int, *, has_map: bool = False) -> str:
        svg = render(
            "map.svg",
            picture=self,
            _=self.language,
            has_map=has_map,
            window=(0, top, _WIDTH, height),
            font=FONT,
            margin=_MARGIN,
            zoom=self._zoom,
            origin=np.add(self._origin, (0, _HEADER)).tolist(),
            strokes=self._strokes,
            legend=_HEADER + self._height + 28,
            hatched=HATCHED,
            empty=EMPTY,
            greys=(_BETWEEN_STRIPES, _STRIPE),
            fills={fill for _, fill in self.places},
        )
        return _NOT_XML.sub("\ufffd", svg)

    def _painted(self) -> Image.Image:
        density = _PIXELS_PER_POINT * _OVERSAMPLING
        palette = [_PAPER, _STRIPE, INK, HATCHED, EMPTY, *self.scale.colours]
        canvas = Image.new("P", (round(_WIDTH * density), round(self._height * density)))
        pen = ImageDraw.Draw(canvas)

        def pixels(ring: np.ndarray) -> list[float]:
            return ((ring * self._zoom + self._origin) * density).ravel().tolist()

        rings = [(ring, fill) for outline, fill in self.places for ring in _rings(outline)]
        areas = np.array([_signed_area(ring) for ring, _ in rings])
        thin, thick = (round(stroke * density) for stroke in self._strokes)
        # Large rings go first, so that an enclave is painted after the hole that holds it.
        for position in np.lexsort((-areas, -np.abs(areas))):
            ring, fill = rings[position]
            pen.polygon(pixels(ring), palette.index(_PAPER if areas[position] > 0 else fill))
        _hatch(canvas, palette.index(HATCHED), palette.index(_STRIPE), round(8 * density))
        for ring, _ in rings if thin else ():
            pen.line(pixels(ring), palette.index(_PAPER))
        for ring in (ring for outline in self.borders if thick for ring in _rings(outline)):
            pen.line(pixels(ring), palette.index(INK), thick)
        colours = (_BETWEEN_STRIPES if fill == HATCHED else fill for fill in palette)
        canvas.putpalette([part for colour in colours for part in ImageColor.getrgb(colour)])
        return canvas.convert("RGB").reduce(_OVERSAMPLING)


def _rings(outline: str) -> Iterator[np.ndarray]:
    """Yield the closed rings of an outline, in which each is a point and steps from it."""
    for text in outline.split("z")[:-1]:
        steps = np.fromstring(text[1:].replace("l", " "), dtype=np.int64, sep=" ").reshape(-1, 2)
        yield np.vstack([steps.cumsum(axis=0), steps[:1]])


def _signed_area(ring: np.ndarray) -> int:
    """Return twice a ring's area: negative for an outer ring, positive for a hole."""
    x, y = ring.T
    return int(x[:-1] @ y[1:] - x[1:] @ y[:-1])


def _hatch(canvas: Image.Image, where: int, colour: int, period: int) -> None:
    diagonals = np.arange(canvas.height + canvas.width) % period < period // 4
    stripes = np.lib.stride_tricks.sliding_window_view(diagonals, canvas.width)[: canvas.height]
    canvas.paste(colour, mask=Image.fromarray((np.asarray(canvas) == where) & stripes))
