"""Incident waves."""

from dataclasses import dataclass

from fmmbie.errors import InputError
from fmmbie.numerics import checks


@dataclass(frozen=True)
class PlaneWave:
    """exp(ik(x cos θ - y sin θ)): 90° comes straight down, and 270° straight up."""

    angle_deg: float

    def __post_init__(self) -> None:
        checks.settle(self, angle_deg=checks.real("angle_deg", self.angle_deg))


@dataclass(frozen=True)
class PointSource:
    """(i/4) H0(k|x - position|), or with `dipole` its derivative in `position` along that vector."""

    position: tuple[float, float]
    dipole: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        checks.settle(self, position=checks.pair("source", self.position))
        if self.dipole is not None:
            checks.settle(self, dipole=checks.pair("dipole", self.dipole))


@dataclass(frozen=True)
class GuidedWave:
    """Guided mode number `mode` of the row, carrying unit power towards the "right" or the "left"."""

    mode: int = 0
    direction: str = "right"

    def __post_init__(self) -> None:
        direction = str(self.direction).lower()
        if direction not in ("right", "left"):
            raise InputError("direction", f'is {self.direction!r:.40}; use "right" or "left"')
        checks.settle(self, mode=checks.integer("mode", self.mode, 0, 10**4), direction=direction)


Incident = PlaneWave | PointSource | GuidedWave
