"""Sites for the scheduler's tests and benchmarks, and their days replayed in plain OpenDSS."""

from functools import cache

import numpy as np

from tests.grid.plain_opendss import node_volts, solved
from voltloop.grid import import_opendss
from voltloop.site import Site, find_site, load_site

example = cache(load_site)

SMALL = """
clear
new circuit.small basekv=12.47 pu=1.0 bus1=source mvasc3=2000
new linecode.wire nphases=3 r1=0.6 x1=0.7 r0=1.2 x0=2 c1=0 c0=0 units=km
new line.feed bus1=source bus2=a linecode=wire length=2 units=km
new transformer.reg phases=3 buses=[a b] kvs=[12.47 12.47] kvas=[10000 10000] xhl=0.1 %loadloss=0.01
~ wdg=2 numtaps=4 mintap=0.96 maxtap=1.04
new line.bc bus1=b bus2=c linecode=wire length=3 units=km
new line.cd bus1=c bus2=d linecode=wire length=3 units=km
new line.spur bus1=c bus2=e linecode=wire length=1 units=km
new load.c bus1=c kv=12.47 kw=900 kvar=400 vminpu=0.7
new load.d bus1=d kv=12.47 kw=900 kvar=500 vminpu=0.7
new load.e bus1=e.1 phases=1 kv=7.2 kw=100 kvar=30 vminpu=0.7
"""
PARTS = {
    "regulator": "new regcontrol.reg transformer=reg winding=2 vreg=122 band=3 ptratio=60",
    "capacitor": "new capacitor.bank bus1=d kv=12.47 kvar=600",
    "pv": "new pvsystem.roof bus1=d kv=12.47 pmpp=2000 kva=2100 %cutin=0 %cutout=0 vmaxpu=1.2",
}


def small_site(folder, parts=tuple(PARTS), **settings):
    """A short feeder with a five-position regulator, a capacitor and a plant, or some of them."""
    lines = [SMALL, *(PARTS[part] for part in parts), "set voltagebases=[12.47]", "calcv"]
    (folder / "feeder.dss").write_text("\n".join(lines))
    points = {
        "regulator": "tap,tap,transformer.reg,,",
        "capacitor": "bank,closed,capacitor.bank,,",
        "pv": "roof,p,pvsystem.roof,,5",
    }
    rows = ["point,kind,at,phase,sigma", "va,v_mag,bus.a,a,1%", *(points[part] for part in parts)]
    (folder / "points.csv").write_text("\n".join(rows))
    (folder / "site.yaml").write_text("feeder: small\nmodel: feeder.dss\npoints: points.csv\n")
    return load_site(folder, **{"control": "closed-loop", **settings})


def dissertation_site(folder):
    """IEEE 34 as in the dissertation's chapter 3: one ganged regulator with 21 taps of 1%, one
    switched capacitor, equal weights, no price on wear and no allowance for forecast errors.

    One regulator cannot hold bus 890 at 0.95 pu. As the dissertation's plans go down to 0.91, the
    lower limit is 0.90."""
    lines = [f'redirect "{find_site("ieee34").parent / "feeder.dss"}"']
    for phase in "abc":
        lines += [
            f"edit transformer.reg1{phase} wdg=2 numtaps=20 tap=1",
            f"edit transformer.reg2{phase} wdg=2 tap=1.025",
        ]
    lines.append("batchedit regcontrol..* maxtapchange=0")
    model = folder / "dissertation.dss"
    model.write_text("\n".join(lines))
    scheduling = {
        "ganged": True,
        "fixed": ["transformer.reg2a", "transformer.reg2b", "transformer.reg2c", "capacitor.c848"],
        "voltage_weight": 0.5,
        **dict.fromkeys(["tap_step_price", "switching_price", "load_error", "sun_error"], 0),
    }
    feeder = import_opendss(model)
    return Site.of(
        feeder, model_path=model, time_zone="America/Phoenix", v_min_pu=0.9, scheduling=scheduling
    )


def opendss_slot(site, engine, load, sun, taps, closed, q_kvar):
    """The judged voltages and the losses in kW that OpenDSS finds for one slot."""
    feeder = site.feeder
    commands = [f"set loadmult={load}", f"batchedit pvsystem..* irradiance={sun}"]
    for name, tap in taps.items():
        regulator = feeder.regulators[feeder.regulator_index[name]]
        commands.append(f"edit {name} wdg={regulator.winding} tap={1 + tap * regulator.step_pu}")
    commands += [f"edit {name} states=[{state}]" for name, state in closed.items()]
    commands += [f"edit {name} kvar={kvar}" for name, kvar in q_kvar.items()]
    for command in (*commands, "solve"):
        engine.Text.Command(command)
    assert engine.Solution.Converged()
    voltage_pu = node_volts(engine, feeder.nodes) / feeder.base_volts
    return feeder.judged.magnitude_pu(voltage_pu), engine.Circuit.Losses()[0] / 1e3


def replay(site, means, schedule):
    """OpenDSS's judged voltages (slots by voltages) and losses under a schedule."""
    engine, settings = solved(site.model_path), (schedule.taps, schedule.closed, schedule.q_kvar)
    slots = [
        opendss_slot(
            site,
            engine,
            means.load[k],
            means.sun[k],
            *({name: values[k] for name, values in setting.items()} for setting in settings),
        )
        for k in range(len(schedule.slots))
    ]
    return np.array([v_pu for v_pu, _ in slots]), np.array([losses for _, losses in slots])


def opendss_siting(site, buses, plant_kw, points, *, hold_taps=False):
    """Deviation, losses, lowest and highest voltage by OpenDSS, as draws by buses by figures."""
    feeder = site.feeder
    plants = [
        f"new generator.at_{bus} bus1={bus} kv={feeder.buses[bus].base_volts * 3**0.5 / 1e3} "
        "kw=0 pf=1 vminpu=0.5 vmaxpu=1.5"
        for bus in buses
    ]
    engine = solved(site.model_path, *plants, "set tolerance=1e-8")
    taps = dict(zip(feeder.regulator_index, feeder.positions.taps, strict=True))
    figures = []
    for load, sun in points:
        opendss_slot(site, engine, load, sun, taps, {}, {})
        for command in (
            () if hold_taps else ("set controlmode=static", "solve", "set controlmode=off")
        ):
            engine.Text.Command(command)
        for bus in buses:
            engine.Text.Command(f"edit generator.at_{bus} kw={plant_kw * min(sun, 1)}")
            engine.Text.Command("solve")
            v_pu = feeder.judged.magnitude_pu(node_volts(engine, feeder.nodes) / feeder.base_volts)
            losses_kw = engine.Circuit.Losses()[0] / 1e3
            figures.append([np.mean((v_pu - 1) ** 2), losses_kw, v_pu.min(), v_pu.max()])
            engine.Text.Command(f"edit generator.at_{bus} kw=0")
    return np.reshape(figures, (len(points), len(buses), 4))


def best_first(buses, figures):
    """The dissertation's ranking of `opendss_siting`'s figures."""
    means = figures[:, :, :2].mean(axis=0)
    return [buses[k] for k in np.argsort((means / means.min(axis=0)).sum(axis=1))]
