"""What every method minimises, on AC power flows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voltloop.arrays import FloatArray, IntArray
from voltloop.scheduling.cases import Cases, Flows
from voltloop.scheduling.devices import Allowance
from voltloop.scheduling.tangents import Groups

__all__: list[str] = []

AT_LIMIT = 0.5  # what an edge costs at its limit, where it is as likely out as in
LEAST_MARGIN_PU = 0.004  # a narrower margin is no steeper than this one
LIMIT_PRICE = 5e6  # for each pu squared beyond a limit, when the forecast comes true
LIMIT_GUARD_PU = 1e-3  # a squared price is nothing at first, so it starts this far inside
NO_SOLUTION = 1e9


@dataclass(frozen=True)
class Prices:
    """`w / VD*` and `(1 - w) / PL*`, where a star marks the best that each could be alone."""

    deviation: float
    losses: float


@dataclass(frozen=True, eq=False)
class Objective:
    """For each case: `w VD / VD* + (1 - w) PL / PL*`, and a price on leaving the limits.

    VD is the mean squared deviation of the voltages and PL the losses. Limits are priced at the
    highest and the lowest voltage of each group, which are its two *edges*.
    """

    cases: Cases
    groups: Groups
    prices: Prices
    limit_price: float = LIMIT_PRICE
    scarcity: FloatArray | float = 1.0  # multiplies the price of each device's operations

    @cached_property
    def target_pu(self) -> float:
        return self.cases.site.settings.var_control.v_target_pu

    @cached_property
    def wear_price(self) -> FloatArray:
        return self.scarcity * self.cases.devices.price

    @cached_property
    def edge_sign(self) -> FloatArray:
        return np.repeat([1.0, -1.0], len(self.groups.voltages))

    @cached_property
    def edge_margin_pu(self) -> FloatArray:
        margin_pu = self.cases.outlook.margin_pu[self.cases.live]
        return np.tile([margin_pu[group].max() for group in self.groups.voltages], 2)

    @cached_property
    def margin_price(self) -> FloatArray:
        """For each pu squared into an edge's margin. A group of many voltages counts for more."""
        sizes = np.tile([len(group) for group in self.groups.voltages], 2)
        weights = np.maximum(sizes / sizes.mean(), 1.0)
        return np.asarray(AT_LIMIT * weights / self.knee_pu**2)

    @cached_property
    def knee_pu(self) -> FloatArray:
        """From here a margin's cost rises in a straight line, not as a square (Huber's loss)."""
        return np.maximum(self.edge_margin_pu, LEAST_MARGIN_PU)

    @cached_property
    def case_limit_price(self) -> FloatArray:
        """Only the expected scenario has one: the others are priced by their margins."""
        return np.where(self.cases.every < self.cases.slots, self.limit_price, 0.0)

    def edge_voltages(self, flows: Flows) -> IntArray:
        """Which voltage each edge is, as flows by edges."""
        members = [(group, flows.judged_pu[:, group]) for group in self.groups.voltages]
        highest = [group[v_pu.argmax(axis=1)] for group, v_pu in members]
        lowest = [group[v_pu.argmin(axis=1)] for group, v_pu in members]
        return np.transpose(highest + lowest)

    def excess_pu(self, flows: Flows) -> FloatArray:
        """How far beyond its limit each edge is, as flows by edges."""
        settings, (order, starts) = self.cases.site.settings, self._by_group
        v_pu = flows.judged_pu[:, order]
        above_pu = np.maximum.reduceat(v_pu, starts, axis=1) - settings.v_max_pu
        return np.hstack([above_pu, settings.v_min_pu - np.minimum.reduceat(v_pu, starts, axis=1)])

    @cached_property
    def _by_group(self) -> tuple[IntArray, IntArray]:
        groups = self.groups.voltages
        return np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])

    def deviation(self, flows: Flows) -> FloatArray:
        return np.asarray(np.square(flows.judged_pu - self.target_pu).mean(axis=1))

    def smooth_costs(self, flows: Flows) -> FloatArray:
        """Deviation and losses, for an hour of each flow."""
        return self.prices.deviation * self.deviation(flows) + self.prices.losses * flows.losses_kw

    def costs(self, flows: Flows) -> FloatArray:
        """What each flow adds to the day's total."""
        excess_pu = self.excess_pu(flows)
        used_pu = np.maximum(excess_pu + self.edge_margin_pu, 0.0)
        felt_pu = np.minimum(used_pu, self.knee_pu)
        in_margin = felt_pu * (2 * used_pu - felt_pu)
        outside = np.square(np.maximum(excess_pu + LIMIT_GUARD_PU, 0.0)).sum(axis=1)
        hourly = self.smooth_costs(flows) + in_margin @ self.margin_price
        hourly += self.case_limit_price[flows.case] * outside
        return self.cases.weight[flows.case] * np.where(flows.converged, hourly, NO_SOLUTION)

    def wear(self, plan: IntArray, allowance: Allowance) -> float:
        return float(self.wear_price @ allowance.needed(plan))

    def total(self, flows: Flows, allowance: Allowance) -> float:
        """The day's total for the flows of every case of a plan."""
        plan = flows.positions[: self.cases.slots]
        return float(self.costs(flows).sum()) + self.wear(plan, allowance)
