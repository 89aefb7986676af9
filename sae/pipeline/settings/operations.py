"""The `[retention]` and `[revisions]` tables."""

from pydantic import Field

from sae.pipeline.settings.base import Name, Section


class RetentionSettings(Section):
    """Which old runs stay. With neither key, all do."""

    runs: int | None = Field(default=None, ge=1)
    days: int | None = Field(default=None, ge=1, le=100_000)


class RevisionSettings(Section):
    """How far estimates may move from the published run's."""

    max_errors: float = Field(default=2.0, ge=0, allow_inf_nan=False)
    max_share: float = Field(default=0.0, ge=0, lt=1)
    accept_from: Name | None = None
