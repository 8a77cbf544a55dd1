"""The bundled circuits are the IEEE test feeders, but for what their files say they add."""

import numpy as np
import opendssdirect
import pytest

from tests.support import reference_feeder
from voltloop.site import example_names, load_site

# What takes an example back to the published feeder, besides switching its PV off.
AS_PUBLISHED = {"ieee34": ["vsource.source.pu=1.05"]}


def solved(master, commands):
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Text.Command(f'compile "{master}"')
    for command in commands:
        engine.Text.Command(command)
    for name in engine.RegControls.AllNames():
        engine.RegControls.Name(name)
        engine.RegControls.TapNumber(0)
    engine.Text.Command("set maxiterations=200 maxcontroliter=200 tolerance=1e-9")
    engine.Solution.Solve()
    assert engine.Solution.Converged()
    return engine


def bus_voltages_pu(engine):
    """By node; line to line as well, which is all that is defined on a three-wire feeder."""
    names = engine.Circuit.AllNodeNames()
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
    return dict(zip(names, volts / np.abs(volts) * engine.Circuit.AllBusMagPu(), strict=True))


def test_the_four_feeders_are_bundled():
    assert example_names() == ["ieee13", "ieee34", "ieee37", "ieee123"]


@pytest.mark.parametrize("load", [1.0, 0.4])
@pytest.mark.parametrize("name", example_names())
def test_an_example_without_its_pv_agrees_with_the_reference_feeder(name, load):
    site = load_site(name)
    no_pv = ["batchedit pvsystem..* enabled=no", *AS_PUBLISHED.get(name, ())]
    ours = solved(site.model_path, [*no_pv, f"set loadmult={load}"])
    theirs = solved(reference_feeder(name), [f"set loadmult={load}"])

    def judged(engine):
        voltages = bus_voltages_pu(engine)
        return site.feeder.judged.matrix @ np.array([voltages[n] for n in site.feeder.nodes])

    stubs = {node for node in bus_voltages_pu(theirs) if "_open." in node}
    assert set(site.feeder.nodes) == set(bus_voltages_pu(theirs)) - stubs
    assert np.abs(judged(ours) - judged(theirs)).max() < 1e-4
    assert ours.Circuit.Losses()[0] == pytest.approx(theirs.Circuit.Losses()[0], rel=1e-3)
    assert ours.Circuit.TotalPower() == pytest.approx(
        theirs.Circuit.TotalPower(), rel=1e-3, abs=0.5
    )


@pytest.mark.parametrize("name", example_names())
def test_an_example_has_coordinates_and_a_meter_at_every_controlled_device(name):
    site = load_site(name)
    feeder, metered = site.feeder, {point.at for point in site.points}
    assert not site.warnings
    assert feeder.inverters
    assert all(bus.xy for bus in feeder.buses.values())
    assert {d.name for d in (*feeder.inverters, *feeder.regulators, *feeder.capacitors)} <= metered
