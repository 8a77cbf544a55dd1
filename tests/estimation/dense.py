"""The same least-squares problem, solved the plain way: dense, with a power flow inside.

The unknowns are the ports' powers, the EMFs and the common factors. Nothing of the estimator is
used but the constants that define its priors.
"""

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import least_squares

from voltloop.estimation import expected_readings
from voltloop.estimation import priors as constants
from voltloop.grid import power_flow

NUDGE = 1e-4


class DenseReference:
    """For sites whose loads all have given priors, and whose inverters have points of P and Q."""

    def __init__(self, site, values, positions, priors):
        self.site, self.feeder, self.priors = site, site.feeder, priors
        self.network = site.feeder.network(positions)
        self.rows = [
            k for k, p in enumerate(site.points) if p.kind[0] in "vi" or p.kind in ("p", "q")
        ]
        self.values = np.array([values[site.points[k].name] for k in self.rows])
        self.sigmas = np.array(
            [site.points[k].sigma_at(values[site.points[k].name]) for k in self.rows]
        )
        self.is_angle = np.array([site.points[k].kind.endswith("angle") for k in self.rows])

    def solve(self, start_kva):
        """Node voltages, the sigmas of the judged ones, and the cost."""
        start = np.concatenate([start_kva.real / 100, start_kva.imag / 100, np.zeros(9)])
        fit = least_squares(
            lambda x: self._residuals(x[:, None])[:, 0],
            start,
            lambda x: self._jacobian(self._residuals, x),
            x_scale="jac",
            xtol=1e-11,
            ftol=1e-11,
            method="lm",
        )
        judged = self._jacobian(
            lambda x: self.feeder.judged.magnitude_pu(self._flow(x).voltage_pu), fit.x
        )
        spread = np.linalg.solve(np.linalg.qr(fit.jac, mode="r").T, judged.T)
        return (
            self._flow(fit.x[:, None]).voltage_pu[:, 0],
            np.linalg.norm(spread, axis=0),
            2 * fit.cost,
        )

    def _jacobian(self, function, x):
        nudges = NUDGE * np.eye(len(x))
        return (function(x[:, None] + nudges) - function(x[:, None] - nudges)) / (2 * NUDGE)

    def _parts(self, x):
        p, q = x[:-9].reshape(2, -1, x.shape[1])
        return 100 * (p + 1j * q), x[-9:-6] + 1j * x[-6:-3], x[-3] + 1j * x[-2], x[-1]

    def _flow(self, x):
        port_kva, emf_change, _, _ = self._parts(x)
        emf_pu = self.network.source_emf_pu[:, None] * (1 + emf_change)
        return power_flow(
            self.network,
            port_kva,
            voltage_dependent=False,
            source_emf_pu=emf_pu,
            tolerance_pu=1e-12,
        )

    def _residuals(self, x):
        settings = self.site.settings.estimation
        port_kva, emf_change, common, offset_deg = self._parts(x)
        miss = self.values[:, None] - expected_readings(self.site, self._flow(x))[self.rows]
        miss[self.is_angle] = (miss[self.is_angle] - offset_deg + 180) % 360 - 180
        found = [miss / self.sigmas[:, None], common.real, common.imag, 1e-5 * offset_deg]
        mean = emf_change.mean(axis=0)
        unbalance = helmert(3) @ emf_change / settings.source_unbalance_pu
        found += [
            mean.real / settings.source_sigma_pu,
            1e6 * mean.imag,
            unbalance.real,
            unbalance.imag,
        ]
        for k, device in enumerate(self.feeder.devices):
            legs = port_kva[self.feeder.ports.of_device(k)]
            if device.kind == "load":
                turn = np.exp(-1j * np.angle(device.demand_kva))
                legs, mean = turn * legs, turn * self.priors.load_kva[k]
                across = np.radians(settings.power_factor_sigma_deg) * abs(mean)
                sigma = abs(self.priors.load_sigma_kva[k]) + 1j * across
                shared = constants.GIVEN_COMMON_SHARE * common.real + 1j * common.imag
                between = constants.LOAD_LEG_SHARE * sigma.real / len(legs)
            else:
                mean, sigma, shared = -0.5 * device.rating_kva, device.rating_kva * (1 + 1j), 0j
                between = constants.INVERTER_LEG_SIGMA * device.rating_kva / len(legs)
            if device.kind == "pvsystem" and len(legs) == 1:
                continue  # its own two points leave nothing to a prior
            error, differences = legs.sum(axis=0) - mean, helmert(len(legs)) @ legs / between
            found += [error.real / sigma.real - shared.real, error.imag / sigma.imag - shared.imag]
            found += [differences.real, differences.imag]
        return np.vstack(found)
