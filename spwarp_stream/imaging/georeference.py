"""Where a picture lies on the Earth."""

from typing import NamedTuple


class Georeference(NamedTuple):
    """Of a canvas that is north up, in a projected coordinate system."""

    epsg: int  # that system's code
    east: float  # metres, of the canvas's left edge
    north: float  # metres, of its top edge
    metres_per_pixel: float
    tag_error: float  # metres between the photos' tags and where the pictures put them, as a root mean square
    scale_error: float  # the share by which that may leave the scale off, as a standard deviation

    def cropped(self, left: int, top: int) -> "Georeference":
        return self._replace(
            east=self.east + left * self.metres_per_pixel, north=self.north - top * self.metres_per_pixel
        )
