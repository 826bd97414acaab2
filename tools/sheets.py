"""Laying out labelled pictures in rows, for the docs' figures."""

from collections.abc import Mapping

from PIL import Image, ImageDraw

_WIDTH, _GAP, _LABEL, _FONT = 1200, 8, 34, 20  # pixels


def sheet(*rows: Mapping[str, Image.Image]) -> Image.Image:
    """Each row's pictures, by their labels, get the one height at which they fill the sheet's width."""
    aspects = [[image.width / image.height for image in row.values()] for row in rows]
    heights = [round((_WIDTH - _GAP * (len(row) - 1)) / sum(row)) for row in aspects]
    figure, top = Image.new("RGB", (_WIDTH, sum(heights) + _LABEL * len(rows)), "white"), 0
    for row, height in zip(rows, heights, strict=True):
        left, top = 0, top + _LABEL
        for label, image in row.items():
            width = round(height * image.width / image.height)
            figure.paste(image.resize((width, height), Image.Resampling.LANCZOS), (left, top))
            ImageDraw.Draw(figure).text((left + 2, top - _GAP), label, "black", font_size=_FONT, anchor="ls")
            left += width + _GAP
        top += height
    return figure
