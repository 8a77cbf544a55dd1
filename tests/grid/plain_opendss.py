"""OpenDSS on its own, as the source of expected values."""

import numpy as np
import opendssdirect

CONSTANT_POWER = "batchedit load..* model=1 vminpu=0.01 vlowpu=0.005 vmaxpu=10"


def solved(master, *then):
    """An engine with the controls settled, then frozen, then the further commands applied."""
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    for command in (
        f'compile "{master}"',
        "set mode=snapshot maxiterations=500 maxcontroliter=100",
        "solve",
        "set controlmode=off tolerance=1e-10",
        *then,
        "solve",
    ):
        engine.Text.Command(command)
    return engine


def node_volts(engine, nodes):
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
    by_name = dict(zip(engine.Circuit.AllNodeNames(), volts, strict=True))
    return np.array([by_name[node] for node in nodes])


def error_pu(feeder, flow, engine):
    assert flow.converged
    return np.abs(flow.voltage_pu - node_volts(engine, feeder.nodes) / feeder.base_volts).max()
