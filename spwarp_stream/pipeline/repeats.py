"""The warning for a scene that repeats, where the frames do not tell one repeat from the next."""

from collections.abc import Collection

from ..errors import warn
from .snapshot import Snapshot


def warn_of_repeats(snapshot: Snapshot, in_scans: Collection[int]) -> None:
    """Of frames that were tracked to the nearest repeat for want of better, and of those that were left apart."""
    graph = snapshot.mapper.graph
    frames = set(snapshot.history.ambiguous)
    for pair in graph.matcher.ambiguous:
        if all(index in graph.features for index in pair) and graph.scene(pair[0]) is not graph.scene(pair[1]):
            frames.update(pair)
    if frames := frames.difference(in_scans):
        warn(
            f"the scene repeats, and nothing tells one repeat from the next in "
            f"{snapshot.log.describe_all(sorted(frames))}, so repeats may be missing or doubled; keep something "
            "unique in view, such as a label or the pattern's end"
        )
