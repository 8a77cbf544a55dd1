"""Optimal power flow for feeders and meshed cases."""

from voltloop.dispatch.opf import solve_case_opf, solve_site_opf
from voltloop.dispatch.results import (
    Bound,
    BusVoltage,
    CaseGenerator,
    CaseResult,
    Culprit,
    NotServed,
    OpfResult,
    SiteResult,
    UnitSetpoint,
)

__all__ = [
    "Bound",
    "BusVoltage",
    "CaseGenerator",
    "CaseResult",
    "Culprit",
    "NotServed",
    "OpfResult",
    "SiteResult",
    "UnitSetpoint",
    "solve_case_opf",
    "solve_site_opf",
]
