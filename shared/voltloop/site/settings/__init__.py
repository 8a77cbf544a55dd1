"""site.yaml: every key, with its unit and default."""

from typing import Literal

from pydantic import Field

from voltloop.site.settings.alignment import AlignmentSettings
from voltloop.site.settings.dispatch import DispatchSettings
from voltloop.site.settings.estimation import EstimationSettings
from voltloop.site.settings.learning import LearningSettings
from voltloop.site.settings.scheduling import SchedulingSettings
from voltloop.site.settings.section import Section
from voltloop.site.settings.simulation import SimulationSettings
from voltloop.site.settings.tables import TableSettings
from voltloop.site.settings.var_control import VarControlSettings

__all__ = ["Settings"]

FORMAT_VERSION = 1


class Settings(Section):
    """The contents of site.yaml."""

    feeder: str
    """The feeder's id: the Kafka key and the metric label."""
    model: str
    """The OpenDSS master file, relative to site.yaml."""
    points: str
    """The point list, relative to site.yaml."""
    version: int = Field(default=FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    """Version of this file's format. A newer one is refused."""
    control: Literal["advisory", "closed-loop"] = "advisory"
    """Whether equipment is meant to follow the setpoints."""
    frame_s: float = Field(default=1.0, gt=0)
    """Length of a frame."""
    time_zone: str = "UTC"
    """IANA zone of times without an offset, and of the day that budgets count."""
    latitude_deg: float | None = Field(default=None, ge=-90, le=90)
    """With the longitude, places the sun for clear-sky forecasts."""
    longitude_deg: float | None = Field(default=None, ge=-180, le=180)
    """East is positive."""
    v_min_pu: float = Field(default=0.95, gt=0)
    """Lower voltage limit."""
    v_max_pu: float = Field(default=1.05, gt=0)
    """Upper voltage limit."""
    confidence: float = Field(default=0.95, ge=0.5, lt=1)
    """Probability with which each voltage is to be inside its limits, given its uncertainty."""

    tables: TableSettings = TableSettings()
    alignment: AlignmentSettings = AlignmentSettings()
    estimation: EstimationSettings = EstimationSettings()
    learning: LearningSettings = LearningSettings()
    var_control: VarControlSettings = VarControlSettings()
    dispatch: DispatchSettings = DispatchSettings()
    scheduling: SchedulingSettings = SchedulingSettings()
    simulation: SimulationSettings = SimulationSettings()
