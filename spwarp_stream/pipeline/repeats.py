"""The warning for a scene that repeats, where the frames do not tell one repeat from the next."""

from ..errors import warn
from ..mapping.mapper import Mapper


def warn_of_repeats(mapper: Mapper) -> None:
    """Of frames that were tracked to the nearest repeat for want of better, and of those that were left apart."""
    graph = mapper.graph
    frames = set(mapper.footage.ambiguous)
    for pair in graph.matcher.ambiguous:
        if all(index in graph.features for index in pair) and graph.scene(pair[0]) is not graph.scene(pair[1]):
            frames.update(pair)
    if frames:
        warn(
            f"the scene repeats, and nothing tells one repeat from the next in {len(frames)} frames, from frame "
            f"{min(frames)} on, so repeats may be missing or doubled; keep something unique in view, such as a "
            "label or the pattern's end"
        )
