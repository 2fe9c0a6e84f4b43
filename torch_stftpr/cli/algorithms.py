"""``--algorithm``: which inversion a measurement of several windows gets."""

from typing import NamedTuple

from ..inversion.auto import InverseSTFTMagnitude
from ..inversion.paper import PartitionedInversion, SummedInversion
from ..inversion.paper.ambiguity_inversion import has_every_shift
from ..measurement import STFTMagnitude

_OF_THE_PAPER: dict[str, type[SummedInversion | PartitionedInversion]] = {
    "summed": SummedInversion,
    "partitioned": PartitionedInversion,
}
_NAMES = {SummedInversion: "summed (Algorithm 1)", PartitionedInversion: "partitioned (Algorithm 2)"}

AnyInversion = InverseSTFTMagnitude | SummedInversion | PartitionedInversion


class Choice(NamedTuple):
    """The options that choose an inversion."""

    algorithm: str | None
    n_iter: int
    robust: bool

    def inversion(self, spec: STFTMagnitude) -> AnyInversion:
        """The inversion of ``spec``. Raises if the algorithm does not fit it."""
        if self.algorithm and not has_every_shift(spec):
            raise ValueError(
                f"--algorithm {self.algorithm} needs hermite or gauss windows with a frame at every sample, but these "
                f"are {spec.windows}. Measure with --windows gauss or hermite at hop 1, or drop --algorithm."
            )
        if self.algorithm not in _OF_THE_PAPER:
            return InverseSTFTMagnitude(spec, n_iter=self.n_iter, robust=self.robust)
        if self.n_iter or self.robust:
            raise ValueError(
                f"--algorithm {self.algorithm} is direct, so --n-iter and --robust do not apply. Drop them, or use "
                "--algorithm least-squares."
            )
        invert = _OF_THE_PAPER[self.algorithm](spec)
        if invert.gaps:
            raise ValueError(
                f"--algorithm {self.algorithm} needs windows that cover the signal, but {spec.windows} fall short. "
                "Use summed with gauss windows and partitioned with hermite windows, at their defaults or with more "
                "of them; or use least-squares."
            )
        return invert


def name_of(invert: AnyInversion) -> str:
    """The algorithm of an inversion, for people."""
    if isinstance(invert, InverseSTFTMagnitude):
        return invert.method + (f", then {invert.n_iter} steps of refinement" if invert.n_iter else "")
    return _NAMES[type(invert)]
