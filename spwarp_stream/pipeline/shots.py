"""The map, divided into parts that each show one place, less the frames that belong in no panorama."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from ..mapping.links import Link
from ..mapping.mapper import Scene
from ..mapping.transitions import is_dissolve
from ..scene.relative_pose import RelativePose
from .causes import Cause, Why
from .snapshot import Snapshot
from .validation import shows_one_place


@dataclass(frozen=True, eq=False)
class Part:
    """Keyframes that their links connect, and the frames that are placed through them."""

    keyframes: Scene
    links: list[Link]
    frames: list[int]  # keyframes included
    parted_by: Cause | None = None  # the fault that split it from the rest of its scene


class Shots:
    """``excluded`` gathers the cause for each frame that is found to be in no panorama."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.excluded: dict[int, Why] = {}
        self._graph, self._poses = snapshot.mapper.graph, snapshot.mapper.relative_poses
        self._history = snapshot.history
        self._advances = snapshot.history.expansion.advances()

    def parts(self, in_scans: Collection[int]) -> list[Part]:
        """Without the frames that a pass or a scroll explains."""
        keyframes = sorted(self._graph.features)
        whole = Part(keyframes, self._graph.links_of(keyframes), sorted([*keyframes, *self._poses]))
        dips = self._history.dissolves.dips() if self._history.is_clip else []
        mixed = [index for dip, is_clear in dips if is_dissolve(dip, is_clear, self._graph) for index in dip]
        parts = self.without(whole, in_scans, Cause.SEPARATE) if in_scans else [whole]
        return [rest for part in parts for rest in self.without(part, mixed, Cause.MIXED)]

    def without(self, part: Part, frames: Iterable[int], cause: Why, links: Collection[Link] = ()) -> list[Part]:
        """What is left of a part, in input order. Frames that have no keyframe left share the ``cause``."""
        parts = self._split(part, set(frames), set(links))
        left = {index for other in parts for index in other.frames}
        self.excluded |= {index: cause for index in part.frames if index not in left}
        return parts

    def advancing(self, part: Part) -> list[int]:
        """The frames in which the camera goes forward or back."""
        return [index for index in part.frames if any(index in advance for advance in self._advances)]

    def confine_poses(self, part: Part) -> None:
        """Make the part's frames name none but its own keyframes."""
        keyframes = set(part.keyframes)
        for index in part.frames:
            if (pose := self._poses.get(index)) and not keyframes.issuperset(pose.keyframes):
                side = int(pose.reference_keyframe not in keyframes)
                parallax = pose.parallax[:0] if side else pose.parallax  # it was measured in the first
                keyframe = pose.keyframes[side]
                self._poses[index] = RelativePose((keyframe, keyframe), pose.keyframe_from_frame[[side] * 2], parallax)

    def _split(self, part: Part, frames: set[int], links: set[Link]) -> list[Part]:
        groups = {keyframe: [keyframe] for keyframe in part.keyframes if keyframe not in frames}
        kept = [link for link in part.links if link not in links and link.source in groups and link.target in groups]
        refused = set()
        for link in sorted(kept, key=lambda link: -link.geometry.confidence):
            small, large = sorted((groups[link.source], groups[link.target]), key=len)
            if small is large:
                continue  # the adjustment will judge it by the others
            if shows_one_place(link, self._graph.features):
                large.extend(small)
                groups.update(dict.fromkeys(small, large))
            else:
                refused.add(link)
        links_in, frames_in = defaultdict(list), defaultdict(list)  # by a group's first member
        for link in kept:
            if link not in refused:
                links_in[groups[link.source][0]].append(link)
        for index in part.frames:
            hosts = self._poses[index].keyframes if index in self._poses else (index,)
            if index not in frames and (group := groups.get(hosts[0]) or groups.get(hosts[-1])):
                frames_in[group[0]].append(index)
        return [Part(sorted(groups[key]), links_in[key], members, part.parted_by) for key, members in frames_in.items()]
