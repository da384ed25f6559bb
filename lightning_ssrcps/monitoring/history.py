"""A record of a stream for plotting, which thins itself out so that it never grows."""

from dataclasses import dataclass, field

import numpy as np

from lightning_ssrcps.bounds.checks import Array

MOST_POINTS = 512
NOTHING = -1.0  # real values are 0 or more


@dataclass
class History:
    """Point i holds the largest value among examples i * stride to (i + 1) * stride, or NOTHING."""

    stride: int = 1
    peaks: list[float] = field(default_factory=list)

    def add(self, first: int, values: Array) -> None:
        """`values` are those of the examples from number `first` on, counted from 0."""
        end = first + len(values)
        while end > self.stride * MOST_POINTS:
            self.peaks = [max(self.peaks[i : i + 2]) for i in range(0, len(self.peaks), 2)]
            self.stride *= 2
        self.peaks += [NOTHING] * (-(-end // self.stride) - len(self.peaks))
        start = first // self.stride
        peaks = np.array(self.peaks[start:])
        np.maximum.at(peaks, np.arange(first, end) // self.stride - start, values)
        self.peaks[start:] = peaks.tolist()

    def curve(self) -> tuple[Array, Array]:
        peaks = np.array(self.peaks)
        points = np.flatnonzero(peaks != NOTHING)
        return (points + 1.0) * self.stride, peaks[points]
