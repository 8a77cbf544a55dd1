"""One zone's estimator: loads and voltages, with sigmas, from a few points."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.learning.inputs import Inputs
from voltloop.learning.layers import Perceptron
from voltloop.learning.screen import Screen
from voltloop.learning.variances import Variances

__all__ = ["Zone", "ZoneResult"]

# The refiner takes loads as independent. Past this ratio of the variance that gaps leave in their
# sum to the variance that independence would give it, the refiner's own priors are the safer.
MOST_SHARED_DOUBT = 1.0

_nothing = partial(np.zeros, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class ZoneResult:
    """Arrays follow `Zone.loads` and `Zone.nodes`. They are empty if the zone `abstained`."""

    p_kw: FloatArray = field(default_factory=_nothing)
    q_kvar: FloatArray = field(default_factory=_nothing)
    p_sigma_kw: FloatArray = field(default_factory=_nothing)
    q_sigma_kvar: FloatArray = field(default_factory=_nothing)
    v_pu: FloatArray = field(default_factory=_nothing)
    angle_deg: FloatArray = field(default_factory=_nothing)
    sigma_pu: FloatArray = field(default_factory=_nothing)
    lacked: tuple[str, ...] = ()  # points that were missing, or at odds with the others
    abstained: str = ""  # why


@dataclass(frozen=True, eq=False)
class Zone:
    """A part of the feeder and its trained network. Get them from `Networks.zones`."""

    number: int
    loads: tuple[str, ...]  # but for those that a meter measures well
    nodes: tuple[str, ...]
    own_points: tuple[str, ...]
    selected_points: tuple[str, ...]  # of other zones, mostly the neighbours
    switches: dict[str, float]  # the points of all line switches, and their states in training
    _inputs: Inputs = field(repr=False)
    _screen: Screen = field(repr=False)
    _network: Perceptron = field(repr=False)  # gives P, Q, magnitudes and angles, in that order
    _variances: Variances = field(repr=False)

    @property
    def points(self) -> frozenset[str]:
        """All that the zone reads."""
        return frozenset((*self.own_points, *self.selected_points, *self.switches))

    def estimate(self, values: Mapping[str, float]) -> ZoneResult:
        """From readings by point name, in each point's unit. Any of them may be missing."""
        for point, state in self.switches.items():
            if abs(values.get(point, state) - state) > 0.5:
                return ZoneResult(abstained=f"{point} is not as in training")
        inputs = self._inputs.of_frame(values)
        # PMUs whose common reference has turned agree with each other, and are of no use.
        inputs[self._inputs.is_angle & self._screen.outside(inputs)] = np.nan
        screened = self._screen.check(inputs)
        lacked = tuple(self._inputs.points[k] for k in screened.gaps.lost.tolist())
        if screened.objection:
            return ZoneResult(lacked=lacked, abstained=screened.objection)

        loads, nodes = len(self.loads), len(self.nodes)
        outputs = self._network(screened.inputs)
        variances = self._variances(screened.inputs)
        if lacked:
            errors = screened.gaps.errors
            doubts = self._network.changes(screened.inputs, errors)[:, : len(variances)]
            if len(lacked) == len(inputs) or _is_shared(doubts, variances, loads):
                return ZoneResult(lacked=lacked, abstained="too few points")
            variances = self._variances(screened.inputs, errors) + (doubts**2).sum(axis=0)
        sigmas = np.sqrt(variances)
        return ZoneResult(
            p_kw=outputs[:loads],
            q_kvar=outputs[loads : 2 * loads],
            p_sigma_kw=sigmas[:loads],
            q_sigma_kvar=sigmas[loads : 2 * loads],
            v_pu=outputs[2 * loads : 2 * loads + nodes],
            angle_deg=outputs[2 * loads + nodes :],
            sigma_pu=sigmas[2 * loads :],
            lacked=lacked,
        )


def _is_shared(doubts: FloatArray, variances: FloatArray, loads: int) -> bool:
    in_sums = doubts[:, : 2 * loads].reshape(len(doubts), 2, loads).sum(axis=2)  # of P, and of Q
    return bool((in_sums**2).sum() > MOST_SHARED_DOUBT * variances[: 2 * loads].sum())
