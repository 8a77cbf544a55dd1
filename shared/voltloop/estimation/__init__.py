"""State estimation: weighted least squares with uncertainty, bad data and observability."""

from voltloop.estimation.expected import expected_readings
from voltloop.estimation.result import Mismatch, Rejection, StateEstimate, Status

__all__ = ["Mismatch", "Rejection", "StateEstimate", "Status", "expected_readings"]
