"""What each view shows that is not the scene: its differences from the consensus, joined into subjects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from ..imaging.neighbourhoods import dilated
from ..imaging.pyramid import blur
from ..io.array_store import ArrayStore
from ..render.coarse import CoarseCanvas, WarpedKeyframe
from ..runtime.types import Array, Indices, Mask
from ..runtime.workers import Workers
from .captions import are_captions
from .consensus import Comparison, Consensus, Hints, whole_subjects

# Distances are in coarse pixels, of which a view has about 250 across.
_SURE, _LIKELY = 24.0, 9.0  # grey levels from the scene: enough alone, and enough next to that
_SURE_SIGMA, _LIKELY_SIGMA = 1.0, 0.6  # over which each is averaged: a limb is thinner than a body
_LIKELY_REACH = 6  # from what is sure: further off, a faint difference is a ripple or a change of light
_GAP = 3  # parts of one subject lie within twice this
_LEAST_AREA = 5  # sure pixels; smaller specks are noise or glitter
_FLOODED = 0.15  # of a view: with more differing on the move, parallax has run together with the subject
_OVERLAY = 0.6  # of a piece that lies on what is fixed: less, and it is a subject that the camera holds steady
_MOSTLY_CAPTION = 0.75  # of the views: a caption found in so many views has been missed in the others
_SAME_SUBJECT = 0.3  # of a piece that a subject covered in the view before
_TETHER = 2.5  # times a subject's size: how far off a part of it may be that nothing visible joins to it


@dataclass(frozen=True)
class Foreground:
    """Over one view's box on the coarse canvas."""

    seen: Mask  # where the view has a pixel
    labels: Indices  # 0 for the scene, and a number from 1 up for each subject or overlay
    contrast: Array  # by label: the summed difference from the scene; 0 for what is no subject
    distances: Array  # from the nearest part that was seen to move; 0 all over a subject that stands still
    differences: Array  # from the scene
    sharpness: float  # the view's gradients over the scene's

    def shares(self, mask: Mask) -> Array:
        """By label: the share of its pixels that are in ``mask``."""
        count = len(self.contrast)
        areas = np.bincount(self.labels[self.labels > 0], minlength=count)
        return np.bincount(self.labels[mask & (self.labels > 0)], minlength=count) / np.maximum(areas, 1)

    def companions(self, subjects: Mask) -> Mask:
        """By label: what may hang on those ``subjects`` by lines too thin to see, as a pilot does, or a dog."""
        bodies = (subjects & (self.contrast > 0))[self.labels] & (self.labels > 0)
        reach = _TETHER * np.sqrt(np.bincount(self.labels[bodies], minlength=1).max())
        return np.asarray(self.shares(ndimage.distance_transform_cdt(~bodies) < reach) * bodies.any() > 0)


def find_foreground(
    coarse: CoarseCanvas, references: Mapping[int, int], hints: Mapping[int, Hints], store: ArrayStore, workers: Workers
) -> dict[int, Foreground]:
    """``references`` gives the keyframe of each view that is none. Views are in order of time."""
    consensus = Consensus.find(coarse, references, hints, store, workers)

    def segment(view: int) -> Foreground:
        warped, comparison = coarse.warped[view], consensus.compare(view)
        found = _segment(comparison)
        if (
            hints[view].has_depth
            and (found.labels > 0).mean() > _FLOODED
            and (lately := hints[view].lately) is not None
        ):
            near = warped.sample(whole_subjects(lately))
            found = _segment(comparison._replace(outvoted=comparison.outvoted & near))
        found = _with_hints(warped, found, hints[view])
        if not found.contrast.any():
            return found
        distinct = found.labels * (found.differences > _SURE)
        return replace(found, contrast=found.contrast * ~are_captions(coarse, view, distinct, len(found.contrast)))

    found = dict(zip(hints, workers.map(segment, hints), strict=True))
    return _only_moving(coarse, found | _without_overlays(coarse, found, hints), hints)


def _segment(comparison: Comparison) -> Foreground:
    seen, difference, outvoted, sharpness = comparison
    sure = outvoted & (blur(difference, _SURE_SIGMA) > _SURE)
    labels, count = np.zeros(seen.shape, np.int16), 0
    if np.count_nonzero(sure) >= _LEAST_AREA:
        likely = (blur(difference, _LIKELY_SIGMA) > _LIKELY) & dilated(sure, _LIKELY_REACH)
        pieces, count = ndimage.label(dilated(likely, 1))
        found = likely & (np.bincount(pieces[sure], minlength=count + 1) >= _LEAST_AREA)[pieces]
        joined, count = ndimage.label(_filled(dilated(found, _GAP)))
        labels[:] = joined * (seen & ~dilated((joined == 0) & seen, _GAP))
    contrast = np.bincount(labels[labels > 0], difference[labels > 0], count + 1)
    return Foreground(seen, labels, contrast, np.zeros(seen.shape, np.uint8), difference.astype(np.uint8), sharpness)


def _filled(mask: Mask) -> Mask:
    gaps, _ = ndimage.label(~np.pad(mask, 1))
    return np.asarray(gaps[1:-1, 1:-1] != gaps[0, 0])


def _with_hints(view: WarpedKeyframe, found: Foreground, hints: Hints) -> Foreground:
    if hints.moving is not None and (moving := view.sample(hints.moving) & (found.labels > 0)).any():
        distances = ndimage.distance_transform_cdt(~moving) * (found.shares(moving) > 0)[found.labels]
        found = replace(found, distances=distances.clip(0, 255).astype(np.uint8))
    return found


def _without_overlays(
    coarse: CoarseCanvas, found: dict[int, Foreground], hints: Mapping[int, Hints]
) -> dict[int, Foreground]:
    """What touches an overlay is no subject. A fixed piece that is part of something larger is no overlay."""
    changed: dict[int, Foreground] = {}
    for fixed in {id(each.fixed): each.fixed for each in hints.values() if each.fixed is not None}.values():
        views = [view for view in found if hints[view].fixed is fixed]
        pieces, count = ndimage.label(fixed)
        on_fixed = {view: found[view].shares(coarse.warped[view].sample(fixed)) for view in views}
        for number in range(1, count + 1):
            touched = {view: found[view].shares(coarse.warped[view].sample(pieces == number)) > 0 for view in views}
            # A logo may differ from the scene in colour alone, so that only its letters were found to be fixed.
            stays = np.mean([not found[view].contrast[touched[view]].any() for view in views]) > _MOSTLY_CAPTION
            if stays or np.median([on_fixed[view][touched[view]].min(initial=1) for view in views]) > _OVERLAY:
                for view in views:
                    each = changed.get(view, found[view])
                    changed[view] = replace(each, contrast=each.contrast * ~touched[view])
    return changed


def _only_moving(
    coarse: CoarseCanvas, found: dict[int, Foreground], hints: Mapping[int, Hints]
) -> dict[int, Foreground]:
    """Leave out what parallax made. A subject was seen to move, in its view or in a run of views that leads to it."""
    real = {}
    for view, each in found.items():
        lately = hints[view].lately
        real[view] = each.shares(each.seen if lately is None else coarse.warped[view].sample(dilated(lately, 1))) > 0
        real[view][1:] |= each.contrast[1:] == 0  # an overlay or a caption, known by other means
    for before, view in [*pairwise(found), *pairwise(reversed(found))]:
        if not real[view][1:].all() and (windows := coarse.overlap(before, view)):
            covered = np.zeros(found[view].labels.shape, bool)
            covered[windows[1]] = real[before][found[before].labels[windows[0]]]
            real[view] |= found[view].shares(covered) > _SAME_SUBJECT
    for view, beside in zip(found, [*list(found)[1:], *list(found)[-2:-1]], strict=False):
        if not (hints[view].has_depth or real[view][1:].all()) and (windows := coarse.overlap(beside, view)):
            stays = np.zeros(found[view].labels.shape, bool)
            stays[windows[1]] = found[beside].labels[windows[0]] > 0
            real[view] |= found[view].companions(real[view]) & (found[view].shares(stays) < _SAME_SUBJECT)
    return {
        view: replace(each, labels=each.labels * real[view][each.labels], contrast=each.contrast * real[view])
        for view, each in found.items()
    }
