"""Each kind of setpoint message moves the plant's voltage the way that the manual says."""

import numpy as np
import pytest

from tests.simulation.feeders import minute, minutes_of
from voltloop.grid import power_flow
from voltloop.simulation import Plant
from voltloop.site import example_names, load_site
from voltloop_schemas import InverterSetpoints, SwitchingSetpoints
from voltloop_services.closed_loop.wiring import follow

DAY = minutes_of([0.6], [0.5])


class Bench:
    """A plant whose taps are held, so that no regulator undoes a command."""

    def __init__(self, name):
        self.site = load_site(name)
        self.feeder, self.plant = self.site.feeder, Plant(self.site)
        self.plant.set_demand(DAY.device_kva(self.feeder)[:, 0])
        for regulator in self.feeder.regulators:
            self.command(SwitchingSetpoints, device=regulator.name, tap=0)

    def command(self, kind, **setpoint):
        sent = kind(
            feeder=self.site.name,
            time=minute(0),
            valid_until=minute(1),
            advisory=True,
            setpoints=[setpoint],
        )
        assert follow(self.plant, [kind.model_validate_json(sent.to_json())])
        return self.plant.settle()

    def mean_pu(self, truth, bus):
        return truth.judged_pu[np.array(self.feeder.judged.buses) == bus].mean()


@pytest.fixture(params=example_names())
def bench(request):
    return Bench(request.param)


def test_injected_vars_raise_the_voltage_and_a_power_limit_lowers_it(bench):
    for unit in bench.feeder.inverters:
        free = {"device": unit.name, "p_limit_kw": unit.rating_kva}
        settings = [
            free | {"q_kvar": -0.2 * unit.rating_kva},
            free | {"q_kvar": 0.2 * unit.rating_kva},
            free | {"q_kvar": 0.0, "p_limit_kw": 0.0},
            free | {"q_kvar": 0.0},
        ]
        absorbing, injecting, curtailed, plain = (
            bench.mean_pu(bench.command(InverterSetpoints, **setting), unit.bus)
            for setting in settings
        )
        assert absorbing < plain < injecting
        assert curtailed < plain


def test_closing_a_capacitor_or_raising_a_tap_raises_the_voltage_as_in_the_model(bench):
    feeder = bench.feeder
    moves = [(c.name, c.buses[0], {"closed": False}, {"closed": True}) for c in feeder.capacitors]
    moves += [
        (r.name, feeder.branches[r.branch].buses[1], {"tap": -2}, {"tap": 0})
        for r in feeder.regulators
    ]
    kva = feeder.ports.spread(DAY.device_kva(feeder)[:, 0])
    for device, bus, *settings in moves:
        low, high = (bench.command(SwitchingSetpoints, device=device, **s) for s in settings)
        assert bench.mean_pu(high, bus) > bench.mean_pu(low, bus) + 1e-4

        low_pu, high_pu = (
            feeder.judged.magnitude_pu(power_flow(feeder.network(truth.positions), kva).voltage_pu)
            for truth in (low, high)
        )
        assert high.judged_pu - low.judged_pu == pytest.approx(high_pu - low_pu, abs=2e-5)
