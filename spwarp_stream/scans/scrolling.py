"""Following a page that scrolls on a screen."""

from dataclasses import dataclass, field

import numpy as np

from ..features.extraction import PreparedFrame
from ..features.flow import MATCH_CORRELATION, track_points
from ..geometry.points import lengths
from ..imaging.frame import Frame
from ..runtime.types import Array, Mask, Pixels
from ..scene.record import FrameRecord
from .drawn_layers import DrawnShift, drawn_shift, may_be_drawn
from .linear_scan import LinearScan
from .page_shift import PageShift, edge_profile, page_shift
from .tracked_page import TrackedStep, moves_as_a_camera, tracked_step

_SPACING = 1 / 7  # of the frame, between keyframes: several see each place, so what floats over it is outvoted
_REFERENCE_STEP = 1 / 5  # of the frame before the reference moves on, so that fractions of a pixel hardly add up
_LEAST_FIRST_SHIFT = 0.75  # pixels: compression that sharpens a still page looks like a smaller one, along any axis
_MIN_TRAVEL = 0.1  # of the frame: less is hardly a panorama
_SURE_TRAVEL = 0.4  # of the frame: no camera moves this far without a tracking pixel's worth of perspective or shake

# A screen has large areas of one value, which a camera's noise and shading do not leave.
_SAMPLES = 32  # along the frame's shorter side
_RINGING = 1  # grey levels by which compression moves that value
_MIN_BACKGROUND = 0.22  # of the samples
_LOOK_EVERY = 8  # frames, while none looks like a screen
_LONGEST_SLEEP = 128  # frames: a pan under a blown-out sky looks like one, and is tried ever less often

# A page moves as one, and along one axis.
_CORNERS = 200
_MIN_CORNERS = 6  # that follow it
_TOLERANCE = 0.3  # tracking pixels
_MIN_EXACT = 0.8  # of the corners that are found again
_MIN_FIXED_CORNERS, _BAR_STEPS = 6, 4  # as many stay in as many steps in a row, if the screen has bars


@dataclass(eq=False)
class Scroll(LinearScan):
    steps_with_bars: int = 0  # in a row, in which corners stayed where they were
    is_plain: bool = False  # the page itself has shown a plain background, and not only a border like an eyepiece's
    drawn_over: float = 0.0  # pixels of its steps in which it moved before a wallpaper or a backdrop
    page: Mask | None = None  # the part of an edge profile that has scrolled

    @property
    def may_be_a_camera(self) -> bool:
        return not (self.has_bars or self.has_backdrop)

    @property
    def has_backdrop(self) -> bool:
        return self.drawn_over > self.travel / 2

    @property
    def has_bars(self) -> bool:
        return self.steps_with_bars >= _BAR_STEPS


@dataclass
class _Screen:
    """A frame, where it lies along the page, and its edge profile for each axis once that is needed."""

    index: int
    prepared: PreparedFrame
    position: float = 0.0
    alike: list[int] = field(default_factory=list)  # later frames that show the same, before any scroll
    _profiles: dict[int, Array] = field(default_factory=dict)

    def profile(self, axis: int) -> Array:
        if axis not in self._profiles:
            self._profiles[axis] = edge_profile(self.prepared.frame, axis)
        return self._profiles[axis]


class ScrollTracker:
    """Unless ``forced``, it sleeps through frames that do not look like a screen's."""

    def __init__(self, forced: bool) -> None:
        self._forced = forced
        self._ended: list[Scroll] = []
        self._scroll: Scroll | None = None
        self._reference: _Screen | None = None
        self._last: _Screen | None = None  # the last frame with a place
        self._stray: _Screen | None = None  # a later one, of which another page may start
        self._speed = 0.0  # pixels per frame
        self._before: FrameRecord | None = None
        self._tracked = TrackedStep()  # since the last frame with a place
        self._may_be_drawn = False  # the latest frame, by how it differs from the one before
        self._next_look = self._next_try = 0  # the frames at which to look for a plain page, and to try a drawn one
        self._next_sleep = 0  # frames to sleep through after the next failure

    @property
    def scans(self) -> list[Scroll]:
        return self._ended + ([self._scroll] if self._scroll else [])

    def accepts(self, scroll: Scroll) -> bool:
        if self._forced:
            return scroll.travel >= 1
        return (scroll.is_plain or scroll.has_backdrop) and scroll.travel >= _MIN_TRAVEL * scroll.frame_length

    @property
    def sure_scan(self) -> Scroll | None:
        """The one under way, if no camera could have given its frames."""
        scroll = self._scroll
        is_sure = scroll and not scroll.may_be_a_camera and scroll.travel >= _SURE_TRAVEL * scroll.frame_length
        return scroll if scroll and (self._forced or (is_sure and self.accepts(scroll))) else None

    def wants(self, record: FrameRecord) -> bool:
        """Whether it is awake for this frame. Asleep, it takes a cheap look now and then."""
        before, self._before = self._before, record
        is_news = before is not None and (record.is_layered > before.is_layered or record.step is None)
        is_due = self._reference is not None or is_news or record.index >= self._next_look
        self._may_be_drawn = before is not None and is_due and record.is_complete and may_be_drawn(before, record)
        if self._forced or self._reference:
            is_next = before is not None and self._last is not None and self._last.index == before.index
            self._tracked = tracked_step(before, record) if before and is_next else TrackedStep()
            return True
        if not self._may_be_drawn and moves_as_a_camera(record):
            return False
        if before and self._may_be_drawn and (record.index >= self._next_try or record.frame.is_file):
            self._reference = self._last = _Screen(before.index, before.prepared)
            return True
        if record.index < self._next_look and not record.frame.is_file:
            return False
        self._next_look = record.index + _LOOK_EVERY
        return _background_share(record.frame.luma) > _MIN_BACKGROUND

    def add(self, record: FrameRecord, prepared: PreparedFrame) -> None:
        screen = _Screen(record.index, prepared)
        if self._reference is None or self._last is None:
            self._reference = self._last = screen
        elif self._follow(self._reference, screen) or (
            self._last is not self._reference and self._follow(self._last, screen)
        ):
            self._stray = None
        elif self._scroll and self.accepts(self._scroll) and self._follow_tracks(self._scroll, self._last, screen):
            self._reference, self._stray = screen, None
        elif self._scroll and self.accepts(self._scroll):
            self._try_another_page(screen)
        else:
            self._scroll, self._speed = None, 0.0
            sleep, self._next_sleep = self._next_sleep, min(2 * self._next_sleep + 1, _LONGEST_SLEEP)
            self._next_look = self._next_try = record.index + sleep
            starts_anew = self._forced or prepared.frame.is_file or sleep <= 1
            self._reference = self._last = screen if starts_anew else None

    def _follow(self, reference: _Screen, screen: _Screen) -> bool:
        """Place the frame from ``reference``, if it shows the same page."""
        assert self._last
        is_plain_page = self._scroll is not None and not self._scroll.drawn_over
        drawn = None if is_plain_page else self._drawn_shift(screen)
        # A profile finds fractions of a pixel, and tells rows that repeat apart, but a backdrop misleads it.
        if not (drawn and drawn[1].has_backdrop) and self._follow_profile(reference, screen):
            return True
        if is_plain_page and not screen.prepared.frame.is_video:  # screenshots may share too little for a profile
            drawn = self._drawn_shift(screen)
        if drawn := drawn if drawn and (drawn[1].has_backdrop or not screen.prepared.frame.is_video) else None:
            self._place_drawn(screen, *drawn)
        return drawn is not None

    def _follow_profile(self, reference: _Screen, screen: _Screen) -> bool:
        assert self._last
        axis, shift = self._compare(reference, screen, self._last.position + self._speed - reference.position)
        is_altered = shift.pixels is None and shift.changed is not None  # as by a video, or a picture that loads
        if not shift.same_page or (is_altered and reference is not self._last):
            return False
        if self._scroll is None and not shift.pixels:
            if is_altered:
                screen.alike, self._reference, self._last = reference.alike, screen, screen
            reference.alike.append(reference.index if is_altered else screen.index)
            return True
        scroll = self._scroll or _start(reference, axis)
        if shift.pixels:
            is_trusted = shift.is_clear and (self._forced or self.sure_scan is not None)
            if not (is_trusted or self._moves_as_a_page(scroll, reference, screen, shift.pixels)):
                return False
            scroll.page = shift.changed if scroll.page is None or shift.changed is None else scroll.page | shift.changed
            scroll.is_plain = scroll.is_plain or _has_plain_middle(screen.prepared.frame)
        self._place(scroll, reference, screen, shift.pixels or 0)
        return True

    def _follow_tracks(self, scroll: Scroll, last: _Screen, screen: _Screen) -> bool:
        """Where much changes on the page, as when a game's sprites explode."""
        shift = self._tracked.shift
        if shift is None or abs(shift[1 - scroll.axis]) > 1 / 2:
            return False
        self._place(scroll, last, screen, -float(shift[scroll.axis]))
        return True

    def _drawn_shift(self, screen: _Screen) -> tuple[int, DrawnShift] | None:
        """With its axis. From the last frame, since whole pixels add no error, and a short step has no alias."""
        assert self._last
        before, after = self._last.prepared.frame, screen.prepared.frame
        if before.shape == after.shape and (self._may_be_drawn or (self._scroll and self._scroll.has_backdrop)):
            for axis in [self._scroll.axis] if self._scroll else [1, 0]:
                if shift := drawn_shift(before, after, axis):
                    return axis, shift
        return None

    def _place_drawn(self, screen: _Screen, axis: int, shift: DrawnShift) -> None:
        assert self._last
        scroll = self._scroll or _start(self._last, axis)
        scroll.drawn_over += shift.has_backdrop * abs(shift.pixels)
        scroll.is_plain = scroll.is_plain or _has_plain_middle(screen.prepared.frame)
        self._place(scroll, self._last, screen, shift.pixels)

    def _place(self, scroll: Scroll, reference: _Screen, screen: _Screen, pixels: float) -> None:
        assert self._last
        screen.position = reference.position + pixels
        scroll.add(screen.index, screen.position * (1j if scroll.axis else 1), screen.prepared.frame)
        self._scroll, self._speed, self._last = scroll, screen.position - self._last.position, screen
        self._reference = screen if abs(pixels) >= _REFERENCE_STEP * scroll.frame_length else reference

    def _compare(self, reference: _Screen, screen: _Screen, expected: float) -> tuple[int, PageShift]:
        """The shift, and its axis."""
        axes, page = ([self._scroll.axis], self._scroll.page) if self._scroll else ([1, 0], None)
        if reference.prepared.frame.shape != screen.prepared.frame.shape:
            return axes[0], PageShift(None, False)
        if np.array_equal(reference.prepared.pyramid.data, screen.prepared.pyramid.data):
            return axes[0], PageShift(None, True)
        assert self._last
        shifts, last = [], self._last.position - reference.position
        bounds = last - self._tracked.reach, last + self._tracked.reach
        for axis in axes:
            shifts.append(page_shift(reference.profile(axis), screen.profile(axis), expected, bounds, page))
            if pixels := shifts[-1].pixels:
                return axis, shifts[-1] if self._scroll or abs(pixels) > _LEAST_FIRST_SHIFT else PageShift(None, True)
        return axes[0], min(shifts, key=lambda shift: (shift.same_page, shift.changed is None))

    def _moves_as_a_page(self, scroll: Scroll, reference: _Screen, screen: _Screen, pixels: float) -> bool:
        """Check the shift on corners, which also see what a profile cannot: movement across, and perspective."""
        pyramids, every = (screen.prepared.pyramid, reference.prepared.pyramid), screen.prepared.all_corners(_CORNERS)
        points, tolerance = every.points[every.are_clear(slice(None))], _TOLERANCE * float(pyramids[0].step[0])

        def search(guesses: Array, levels: int) -> tuple[Mask, Mask]:
            landed, scores = track_points(*pyramids, points, guesses, np.eye(3), levels)
            return scores > MATCH_CORRELATION, (scores > MATCH_CORRELATION) & (lengths(landed - guesses) < tolerance)

        found, exact = search(points + pixels * np.eye(2)[scroll.axis], 2)
        fixed = search(points, 1)[1] & ~exact
        if not scroll.has_bars:
            scroll.steps_with_bars = scroll.steps_with_bars + 1 if fixed.sum() >= _MIN_FIXED_CORNERS else 0
        return bool(exact.sum() >= max(_MIN_EXACT * (found & ~fixed).sum(), _MIN_CORNERS))

    def _try_another_page(self, screen: _Screen) -> None:
        """The page may come back, so it is given up only when another one scrolls."""
        stray, kept = self._stray, (self._scroll, self._reference, self._last, self._speed)
        self._scroll, self._last, self._speed, self._tracked = None, stray, 0.0, TrackedStep()
        if not (stray and self._follow(stray, screen)):
            self._stray = screen
        elif self._scroll is None:
            self._stray = self._last
        if self._scroll and kept[0]:
            kept[0].keep_ends()
            self._ended.append(kept[0])
            self._stray = None
        else:
            self._scroll, self._reference, self._last, self._speed = kept


def _start(first: _Screen, axis: int) -> Scroll:
    frame = first.prepared.frame
    scroll = Scroll(frame.shape, axis, _SPACING * frame.size[axis])
    scroll.add(first.index, 0j, frame)
    for index in first.alike:
        scroll.add(index, 0j)
    return scroll


def _background_share(luma: Pixels) -> float:
    """The share of the image that is flat, and of its commonest value."""
    stride = max(min(luma.shape[:2]) // _SAMPLES, 2)
    samples, beside = (
        (luma[k : k - 2 : stride, k : k - 2 : stride] >> 8 * (luma.itemsize - 1)).mean(axis=2).astype(int)
        for k in (0, 1)
    )
    counts = np.bincount(samples[np.abs(samples - beside) <= _RINGING], minlength=256)
    return float(np.convolve(counts, np.ones(2 * _RINGING + 1)).max() / max(samples.size, 1))


def _has_plain_middle(frame: Frame) -> bool:
    width, height = frame.size
    middle = frame.luma[height // 4 : height - height // 4, width // 4 : width - width // 4]
    return min(map(_background_share, (frame.luma, middle))) > _MIN_BACKGROUND
