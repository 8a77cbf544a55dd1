"""The `learning` section of site.yaml."""

from typing import Literal

from pydantic import Field

from voltloop.site.settings.section import Section

__all__ = ["LearningSettings"]


class LearningSettings(Section):
    """Zones and their networks. All but the first three keys take effect at `voltloop train`."""

    enabled: bool = True
    """Whether services use the trained networks."""
    weights: str = "networks.safetensors"
    """Where `voltloop train` saves the networks, relative to site.yaml."""
    prior_widening: float = Field(default=1.2, ge=1, le=100)
    """The refiner multiplies a zone's load sigmas by this, as it weighs the same meters again."""
    estimator: Literal["decentralised", "local", "central"] = "decentralised"
    """A zone reads its own and some neighbouring points, only its own, or is the whole feeder."""
    zoning: Literal["auto", "pmus", "information"] = "auto"
    """Cut at PMUs, or by mutual information with the meters. `auto` cuts at two PMUs or more."""
    max_zones: int = Field(default=4, ge=1, le=64)
    """Small zones are joined to their neighbours until there are no more than this."""
    initialiser: Literal["shallow", "graph-pruned"] = "shallow"
    """The network that offers the refiner a start. `graph-pruned` needs PMUs along the feeder."""
    epsilon_pu: float = Field(default=0.002, ge=0, le=10)
    """The initialiser is not trained on a case whose error, as a norm over all nodes, is less."""
    cases: int = Field(default=20_000, ge=1000, le=200_000)
    """Power flows to learn from. A large feeder gets fewer, so that they take under 1 GB."""
    steps: int = Field(default=3000, ge=10, le=1_000_000)
    """Steps of gradient descent for the initialiser. Each zone gets half as many."""
    load_variation: float = Field(default=0.15, ge=0, le=1)
    """Typical sigma of one load about the profile that it follows, as a fraction."""
    impedance_error: float = Field(default=0.04, ge=0, le=0.2)
    """Typical sigma of a line's impedance about the model's, as a fraction."""
    source_variation_pu: float = Field(default=0.015, ge=0, le=0.1)
    """Sigma of the source's voltage about the model's."""
