import numpy as np
import pytest

from tests.grid import circuits
from tests.grid.plain_opendss import node_volts, solved
from voltloop.grid import Linearisation, import_opendss, power_flow

MIXED = circuits.EXTRAS["regulator"] + "\nnew load.x bus1=br conn=delta kv=12.47 kw=500 model=5"


@pytest.fixture
def at_work(tmp_path):
    master = circuits.write(tmp_path, MIXED)
    feeder = import_opendss(master)
    flow = power_flow(feeder.network(), feeder.demand_kva)
    return master, feeder, Linearisation(feeder.network(), flow.voltage_pu, feeder.demand_kva)


def central_difference(master, feeder, command, middle, half_step):
    engines = [solved(master, command.format(middle + sign * half_step)) for sign in (1, -1)]
    up, down = (node_volts(engine, feeder.nodes) / feeder.base_volts for engine in engines)
    losses_kw = [engine.Circuit.Losses()[0] / 1e3 for engine in engines]
    return (up - down) / 2, (losses_kw[0] - losses_kw[1]) / 2


def test_the_response_to_power_is_that_of_opendss(at_work):
    master, feeder, tangent = at_work
    change_pu, losses_kw = central_difference(master, feeder, "edit load.b kvar={}", 300, 10)
    device_kva = np.array([[10j * (device.name == "load.b")] for device in feeder.devices])
    ours_pu = tangent.to_power(feeder.ports.spread(device_kva))
    assert ours_pu[:, 0] == pytest.approx(change_pu, abs=1e-8)
    assert tangent.loss_terms_kw(ours_pu)[0] == pytest.approx([losses_kw], rel=1e-4)


def test_the_response_to_a_tap_is_that_of_opendss(at_work):
    master, feeder, tangent = at_work
    ratio = 1 + 0.00625 * feeder.positions.taps[0]
    command = "edit transformer.reg wdg=2 tap={}"
    change_pu, _ = central_difference(master, feeder, command, ratio, 0.000625)
    assert tangent.to_taps()[:, 0] / 10 == pytest.approx(change_pu, abs=1e-8)
