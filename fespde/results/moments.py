"""Sample means and variances, in a form that can be merged without loss of accuracy."""

from dataclasses import dataclass

import numpy as np

from fespde.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class SampleMoments:
    """The mean of `count` samples and their summed squared deviations from it."""

    count: int
    mean: Floats
    squares: Floats
    higher: Floats | None = None
    """If asked for, the summed third and fourth powers of the deviations."""

    @staticmethod
    def of(samples: Floats, higher: bool = False) -> "SampleMoments":
        """Return the moments along the first axis. A sample that is not finite spoils them."""
        with np.errstate(invalid="ignore", over="ignore"):
            mean = samples.mean(axis=0)
            deviations = samples - mean
            squares = np.einsum("i...,i...", deviations, deviations)
            if not higher:
                return SampleMoments(len(samples), mean, squares)
            cubes = deviations * deviations * deviations
            sums = np.array([cubes.sum(axis=0), (cubes * deviations).sum(axis=0)])
            return SampleMoments(len(samples), mean, squares, sums)

    def merged(self, other: "SampleMoments") -> "SampleMoments":
        """Return the moments of both sets of samples together.

        Both are moved to their common mean, so nothing cancels as sums of powers would.
        """
        count = self.count + other.count
        with np.errstate(invalid="ignore", over="ignore"):
            shift = other.mean - self.mean
            offsets = -shift * (other.count / count), shift * (self.count / count)
            squares = self.squares + other.squares + shift**2 * (self.count * other.count / count)
            higher = None
            if self.higher is not None:
                higher = self._higher_about(offsets[0]) + other._higher_about(offsets[1])
            return SampleMoments(count, self.mean - offsets[0], squares, higher)

    def _higher_about(self, offset: Floats) -> Floats:
        """Return `higher` about the point that lies `offset` below the mean."""
        assert self.higher is not None
        (cubes, fourths), second = self.higher, self.count * offset**2
        return np.array(
            [
                cubes + offset * (3 * self.squares + second),
                fourths + offset * (4 * cubes + offset * (6 * self.squares + second)),
            ]
        )

    @property
    def kurtosis(self) -> Floats:
        """The kurtosis, which is 3 for a normal distribution, and NaN for equal samples."""
        assert self.higher is not None
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            return self.count * self.higher[1] / self.squares**2

    @property
    def variance(self) -> Floats:
        """The unbiased sample variance, which is NaN for one sample."""
        return self.squares / (self.count - 1) if self.count > 1 else self.squares * np.nan


def mean_and_error(samples: Floats) -> tuple[Floats, Floats]:
    """Return the mean along the first axis, and its standard error."""
    moments = SampleMoments.of(samples)
    return moments.mean, np.sqrt(moments.variance / moments.count)
