"""A chart with its title and the sentence that says how to read it."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from markupsafe import Markup

from sae.errors import OutputError, SettingsError

_CARD = Markup(
    '<figure style="display:inline-block;vertical-align:top;max-width:{}px;margin:4px;'
    'padding:8px;background:#fff;color:#1c2733;font:13px sans-serif">'
    "<b>{}</b>{}<figcaption>{}</figcaption></figure>"
)


@dataclass(frozen=True)
class Figure:
    """A chart. A notebook shows it as it is.

    Attributes
    ----------
    title
        What it shows.
    advice
        One sentence on what to look for.
    spec
        Its Vega-Lite specification, data included.
    """

    title: str
    advice: str
    spec: dict[str, Any] = field(repr=False)

    def svg(self) -> str:
        """Return the chart as SVG, without its title and advice."""
        return _draw(self.spec)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the chart, under its title, to a file that ends in `.svg` or `.png`."""
        target = Path(path)
        suffix = target.suffix.lower()
        if suffix not in (".svg", ".png"):
            raise SettingsError(f"Cannot save a figure as {target}. End the name in .svg or .png.")
        svg = _draw(self.spec | {"title": self.title, "padding": 12})
        try:
            target.write_bytes(rasterise(svg, scale=3) if suffix == ".png" else svg.encode())
        except OSError as error:
            raise OutputError(f"Cannot write {target}: {error.strerror}.") from None

    def _repr_html_(self) -> str:
        return _CARD.format(self.spec["width"], self.title, Markup(self.svg()), self.advice)


class Figures(dict[str, Figure]):
    """Figures by name. A notebook shows them side by side."""

    def _repr_html_(self) -> str:
        return "".join(figure._repr_html_() for figure in self.values())


def rasterise(svg: str, *, scale: float) -> bytes:
    """Return an SVG picture as PNG."""
    import vl_convert

    return vl_convert.svg_to_png(svg, scale=scale)


def _draw(spec: dict[str, Any]) -> str:
    import vl_convert

    return vl_convert.vegalite_to_svg(spec, allowed_base_urls=[])
