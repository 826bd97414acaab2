"""The Photo Sphere XMP tags by which viewers recognise a spherical panorama."""

from typing import NamedTuple

from ..runtime.types import Size


class Surround(NamedTuple):
    """How a picture lies around a camera that turned."""

    turn: float  # the width of 360° in pixels, if the picture is upright on a cylinder or a sphere; else 0
    horizon: float  # the row that is level
    spherical: bool
    ring: bool  # its two ends meet


def gpano_xmp(size: Size, surround: Surround | None) -> bytes | None:
    """None unless the tags can be true: viewers take rows as equal steps of latitude, and know no more than a turn."""
    if not (surround and surround.spherical and size[0] <= round(surround.turn)):
        return None
    full_width = round(surround.turn)
    full_height = max(round(surround.turn / 2), size[1])
    top = round(full_height / 2 - surround.horizon - 0.5)
    values = {
        "ProjectionType": "equirectangular",
        "UsePanoramaViewer": "True",
        "CroppedAreaImageWidthPixels": size[0],
        "CroppedAreaImageHeightPixels": size[1],
        "FullPanoWidthPixels": full_width,
        "FullPanoHeightPixels": full_height,
        "CroppedAreaLeftPixels": (full_width - size[0]) // 2,
        "CroppedAreaTopPixels": min(max(top, 0), full_height - size[1]),
    }
    tags = "".join(f"<GPano:{name}>{value}</GPano:{name}>" for name, value in values.items())
    return (
        '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?>'
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description rdf:about="" xmlns:GPano="http://ns.google.com/photos/1.0/panorama/">{tags}'
        '</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
    ).encode()
