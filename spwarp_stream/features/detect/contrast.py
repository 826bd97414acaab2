"""Stretching a grey image whose values span a narrow range, so that thresholds in grey levels suit it."""

from dataclasses import dataclass

import numpy as np

from ...imaging.frame import Frame
from ...imaging.resizing import resize_nearest
from ...runtime.types import GreyImage

_SAMPLE_STRIDE = 7  # pixels; odd, so that it does not keep to one place in a codec's blocks
_OUTLIERS = 0.01  # of the pixels, at each end of the range: dead pixels, a flame, stars
_BLACK, _SPAN = 32.0, 160.0  # grey levels that the range is brought to; they leave the next frames room at both ends
_MOST_NOISE = 1.5  # grey levels after stretching: more would pass for corners
_ROUNDING_NOISE = 12**-0.5  # of one count
_NOISE_PER_MEDIAN = 1 / (2 * 0.6745)  # Gaussian noise's sigma, over the median size of a 2 x 2 mixed difference
_LEAST_GAIN = 1.5  # less is not worth a pass over the image
_MOST_GAIN_CHANGE = 2.0  # a clip keeps its stretch until a frame needs this much more


@dataclass(frozen=True)
class Stretch:
    """Takes a grey level v to (v − black) · gain."""

    black: float = 0.0
    gain: float = 1.0

    def __call__(self, image: GreyImage) -> GreyImage:
        if self == Stretch():
            return image
        return np.maximum((image - np.float32(self.black)) * np.float32(self.gain), 0)


@dataclass(frozen=True)
class GreyRange:
    """Of most of an image's pixels, in grey levels."""

    low: float
    high: float
    noise: float

    @classmethod
    def measure(cls, image: GreyImage, frame: Frame) -> "GreyRange":
        """``image`` is the frame in grey, at any size."""
        rounding, step = _ROUNDING_NOISE * 255 / np.iinfo(frame.luma.dtype).max, _SAMPLE_STRIDE
        values, right = image[:-1:step, :-1:step], image[:-1:step, 1::step]
        mixed = np.abs(values - right - image[1::step, :-1:step] + image[1::step, 1::step])
        if frame.valid is not None:
            valid = resize_nearest(frame.valid, image.shape[::-1])[:-1:step, :-1:step]
            values, mixed = values[valid], mixed[valid]
        if not values.size:
            return cls(0.0, 255.0, rounding)
        values, mixed, outliers = np.sort(values, axis=None), np.sort(mixed, axis=None), int(_OUTLIERS * values.size)
        noise = max(_NOISE_PER_MEDIAN * float(mixed[len(mixed) // 2]), rounding)
        return cls(float(values[outliers]), float(values[-1 - outliers]), noise)

    def stretch(self, before: Stretch | None = None) -> Stretch:
        """That of the frame ``before`` while it still serves, so that a clip's grey levels can be compared."""
        gain = min(_SPAN / max(self.high - self.low, self.noise), _MOST_NOISE / self.noise)
        if before and gain < _MOST_GAIN_CHANGE * before.gain:
            if before.black <= self.low and (self.high - before.black) * before.gain <= 255:
                return before
        return Stretch(max(self.low - _BLACK / gain, 0.0), gain) if gain >= _LEAST_GAIN else Stretch()
