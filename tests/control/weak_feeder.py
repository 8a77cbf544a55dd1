"""A long line with PV at its end, where voltage limits bind."""

from datetime import UTC, datetime

import numpy as np

from tests.grid import circuits
from tests.grid.plain_opendss import solved
from voltloop.grid import FeederState, import_opendss, power_flow
from voltloop.site import Site

NOON = datetime(2026, 6, 21, 12, tzinfo=UTC)
PMPP_KW, RATING_KVA = 3000.0, 3300.0
PLANT = f"""
new line.long bus1=b bus2=end linecode=overhead length=9 units=km
new pvsystem.far bus1=end kv=12.47 pmpp={PMPP_KW} kva={RATING_KVA} %cutin=0 %cutout=0 vmaxpu=1.3
"""
ROOF = "new pvsystem.roof bus1=c.1 phases=1 kv=7.2 pmpp=200 kva=200 kvarmax=60 kvarmaxabs=90"


def make_site(folder, extra="", **settings):
    master = circuits.write(folder, PLANT + extra)
    return Site.of(import_opendss(master), model_path=master, **settings)


def state_of(site, sun, *, load=1.0, output=None, q_kvar=0.0, sigma_pu=0.0):
    feeder = site.feeder
    pmpp_kw = np.array([unit.rated_kw for unit in feeder.inverters])
    device_kva = load * np.array([device.demand_kva for device in feeder.devices])
    device_kva[feeder.inverter_devices] = -(sun if output is None else output) * pmpp_kw
    device_kva[feeder.inverter_devices] -= 1j * q_kvar
    flow = power_flow(feeder.network(), feeder.ports.spread(device_kva))
    return FeederState(
        positions=feeder.positions,
        voltage_pu=flow.voltage_pu,
        port_kva=flow.port_kva,
        source_emf_pu=feeder.network().source_emf_pu,
        judged_sigma_pu=np.full(len(feeder.judged), sigma_pu),
        available_kw=sun * pmpp_kw,
    )


class InOpenDss:
    """What OpenDSS makes of an output of the far plant."""

    def __init__(self, site):
        self.engine = solved(site.model_path)

    def __call__(self, p_kw, q_kvar):
        self.engine.Text.Command(f"edit pvsystem.far irradiance={p_kw / PMPP_KW} kvar={q_kvar}")
        self.engine.Solution.Solve()
        beyond_source = self.engine.Circuit.AllBusMagPu()[3:]
        return np.array(beyond_source), self.engine.Circuit.Losses()[0] / 1e3
