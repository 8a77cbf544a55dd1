"""What a zone estimator knows of its zone."""

from typing import Annotated, Self

from pydantic import Field, FiniteFloat, model_validator

from voltloop_schemas.message import Message

__all__ = ["ZoneEstimate"]

Sigma = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class ZoneEstimate(Message):
    """The loads and voltages of one zone at the frame of `time`, as parallel lists.

    A zone that abstains sends empty lists, so that nobody waits for it.
    """

    zone: int = Field(ge=1)
    """The zone's number."""
    zones: int = Field(ge=1)
    """How many zones the feeder has. Each answers every frame once."""
    loads: list[str] = Field(default_factory=list)
    """The zone's loads, but for those that a meter measures well."""
    p_kw: list[FiniteFloat] = Field(default_factory=list)
    """What each load draws, over all its phases."""
    q_kvar: list[FiniteFloat] = Field(default_factory=list)
    """Consumption is positive."""
    p_sigma_kw: list[Sigma] = Field(default_factory=list)
    """Standard deviation of `p_kw`. The errors of a zone's loads are not independent."""
    q_sigma_kvar: list[Sigma] = Field(default_factory=list)
    """Standard deviation of `q_kvar`."""
    nodes: list[str] = Field(default_factory=list)
    """The zone's nodes, such as `840.1`."""
    v_pu: list[FiniteFloat] = Field(default_factory=list)
    """Each node's voltage to ground."""
    angle_deg: list[FiniteFloat] = Field(default_factory=list)
    """Its angle."""
    sigma_pu: list[Sigma] = Field(default_factory=list)
    """Standard deviation of `v_pu`."""
    lacked: list[str] = Field(default_factory=list)
    """Points that the zone did without: missing, stale, or at odds with the others."""
    abstained: str = ""
    """Why the lists are empty, if they are."""

    @model_validator(mode="after")
    def _lists_agree(self) -> Self:
        of_loads = (self.p_kw, self.q_kvar, self.p_sigma_kw, self.q_sigma_kvar)
        if any(len(column) != len(self.loads) for column in of_loads):
            raise ValueError("each of `loads` needs one p_kw, q_kvar, p_sigma_kw and q_sigma_kvar")
        if any(len(c) != len(self.nodes) for c in (self.v_pu, self.angle_deg, self.sigma_pu)):
            raise ValueError("each of `nodes` needs one v_pu, angle_deg and sigma_pu")
        if self.zone > self.zones:
            raise ValueError(f"there is no zone {self.zone} among {self.zones}")
        return self
