"""The `[geography]` table."""

from typing import Literal, Self

from pydantic import Field, model_validator

from sae.errors import suggestion
from sae.estimation.targets import NATIONAL, Geography
from sae.pipeline.settings.base import Name, Section
from sae.pipeline.settings.sources import BoundarySettings


class GeographySettings(Section):
    levels: tuple[Name, ...] = Field(min_length=1)
    area: Name
    report: tuple[Name, ...] | None = None
    unmatched: Literal["fail", "fit_only", "drop"] = "fail"
    boundaries: BoundarySettings | None = None

    @model_validator(mode="after")
    def _levels_are_known(self) -> Self:
        if NATIONAL in self.levels:
            raise ValueError(f"{NATIONAL!r} is always reported. Take it out of `levels`.")
        if len(set(self.levels)) < len(self.levels):
            raise ValueError("`levels` names a level twice.")
        self.require_level(self.area, "area")
        for level in self.report or ():
            if level != NATIONAL:
                self.require_level(level, "report")
        return self

    def require_level(self, level: str, key: str) -> None:
        if level not in self.levels:
            raise ValueError(
                f"`{key}` names {level!r}, which is not in `geography.levels`. "
                f"{suggestion(level, self.levels)}"
            )

    @property
    def hierarchy(self) -> Geography:
        return Geography(self.levels, self.area)

    @property
    def area_path(self) -> tuple[str, ...]:
        """The levels from the top down to the area."""
        return self.hierarchy.path(self.area)

    @property
    def reported(self) -> tuple[str, ...]:
        """The levels that get estimates, coarse to fine, without the nation."""
        asked = self.area_path if self.report is None else self.report
        return tuple(level for level in self.levels if level in asked)

    def down_to(self, *levels: str) -> tuple[str, ...]:
        """Return the levels from the top down to the finest of the area and those given."""
        return max(map(self.hierarchy.path, (self.area, *levels)), key=len)
