"""Frames whose positions are stated: each is a keyframe, and none is tracked."""

from dataclasses import replace

from ..errors import AlignmentError, OptionError, warn
from ..features.extraction import PHOTO_BUDGET, TILE_BUDGET, Features, PreparedFrame
from ..io.positions import open_positions
from ..mapping.mapper import Mapper
from ..mapping.position_hints import PositionHints
from ..options import Options
from ..runtime.workers import Workers
from .snapshot import Snapshot


class PositionedFrames:
    def __init__(self, options: Options, mapper: Mapper, workers: Workers) -> None:
        self.stated, self._options, self._mapper = open_positions(options.positions), options, mapper
        self._hints = mapper.graph.hints = PositionHints(options.is_georeferenced, workers)

    def describe_early(self, prepared: PreparedFrame) -> None:
        """On any thread, and so whatever the stage turns out to be."""
        self._describe(prepared, not self._options.is_georeferenced)

    def add(self, index: int, prepared: PreparedFrame) -> None:
        if prepared.frame.is_video:
            raise OptionError("positions are for photos and tiles; a video is tracked, and needs none")
        position = self.stated.of(index, prepared.frame)
        self._mapper.add_positioned(index, prepared.frame, self._describe(prepared, self._hints.is_on_stage), position)

    def _describe(self, prepared: PreparedFrame, is_on_stage: bool) -> Features:
        if not is_on_stage:
            return prepared.describe(self._options.lines, PHOTO_BUDGET)
        features = prepared.describe(self._options.lines, TILE_BUDGET)
        return replace(features, tracking_corners=features.dense_corners)  # so that one pyramid is stored


def join_positioned(snapshot: Snapshot, hints: PositionHints) -> None:
    """Give every frame of the snapshot's graph a place, and say where the pictures disagree with the positions."""
    from ..mapping.position_joining import join_by_positions  # its imports are slow

    log = snapshot.log
    if (doubts := join_by_positions(snapshot.mapper.graph, hints)) is None:
        raise AlignmentError(
            f"{log.origin}: no two neighbours match, so the positions' unit cannot be found; check that the positions "
            "differ and belong to these frames, and that neighbours overlap"
        )
    if doubts.contradicted:
        warn(
            f"the pictures contradict the positions of {log.describe_all(doubts.contradicted)}, and were trusted; "
            "check those positions"
        )
    if doubts.unconfirmed:
        warn(
            f"nothing matches at the positions of {log.describe_all(doubts.unconfirmed)}, which were trusted; "
            "check those positions, and that neighbours overlap"
        )
