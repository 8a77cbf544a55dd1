"""The `simulation` section of site.yaml."""

from pydantic import Field

from voltloop.site.settings.section import Section

__all__ = ["SimulationSettings"]


class SimulationSettings(Section):
    """How the simulated feeder differs from the model. By default only its meters' noise does."""

    seed: int = Field(default=0, ge=0)
    """Seeds the meters' noise, the forecast's error and the differences below."""
    impedance_error: float = Field(default=0.0, ge=0, le=0.5)
    """Each line's impedance is this fraction above or below the model's."""
    load_variation: float = Field(default=0.0, ge=0, le=1)
    """Sigma with which each load wanders about the profile on its own, as a fraction."""
    setpoint_delay_frames: int = Field(default=0, ge=0, le=100)
    """Steps of the profile that pass before a setpoint acts."""
    lost_readings: float = Field(default=0.0, ge=0, le=1)
    """Share of the meters' messages that never arrive."""
