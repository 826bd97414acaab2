"""The Photo Sphere XMP tags by which viewers recognise a spherical panorama."""

from ..runtime.types import Size


def gpano_xmp(size: Size, turn: float, horizon: float) -> bytes:
    """For a picture in which a full turn is ``turn`` pixels wide and row ``horizon`` is level."""
    full_width = max(round(turn), size[0])
    full_height = max(round(turn / 2), size[1])
    top = round(full_height / 2 - horizon - 0.5)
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
