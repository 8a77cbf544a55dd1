"""Feeders with so much PV that voltage limits and inverter circles bind."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from voltloop.grid import GROUND, Device, LoadModel, import_opendss
from voltloop.site import Site, load_site

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LIGHT_LOAD = 0.3
KVA_PER_KW = 1.02
SERVICE_VOLTS = 120.0


def with_devices(site, devices):
    return Site.of(replace(site.feeder, devices=tuple(devices)), model_path=site.model_path)


def at_constant_power(site):
    """Loads as the papers model them. OpenDSS's own models have kinks, which slow IPOPT."""
    return with_devices(site, (replace(d, model=LoadModel()) for d in site.feeder.devices))


def with_pv(site, count, total_kw, seed=0):
    """The site's loads, with `count` PV units in place of its own, each beside a load."""
    loads = site.feeder.loads
    chosen = np.random.default_rng(seed).choice(len(loads), count, replace=False)
    units = [_pv(f"pv{k}", loads[k].bus, loads[k].legs, total_kw / count) for k in sorted(chosen)]
    return with_devices(site, [*loads, *units])


def ieee37():
    return with_pv(load_site("ieee37"), 13, 4000)


def ieee123():
    return with_pv(load_site("ieee123"), 30, 7500)


def ieee8500(count, seed=0):
    """At light load, with regulators set for it. Half the units are roofs, and half are plants."""
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "light.dss"
        model.write_text(
            f'redirect "{DATA}/feeders/ieee8500/Master.dss"\n'
            "vsource.source.pu=1.03\n"
            "batchedit regcontrol..* vreg=123\n"
            "batchedit load..* status=variable\n"
            f"set loadmult={LIGHT_LOAD} maxiterations=100\n"
        )
        feeder = import_opendss(model)
    random, loads, half = np.random.default_rng(seed), feeder.loads, count // 2
    units = []
    for k in random.choice(len(loads), half, replace=False):
        hot_wires = tuple(leg[0] for leg in loads[k].legs)
        units.append(_pv(f"roof{k}", loads[k].bus, (hot_wires,), 10.0))
    primaries = [n for n, volts in enumerate(feeder.base_volts) if 7000 < volts < 7400]
    for node in random.choice(primaries, half, replace=False).tolist():
        units.append(_pv(f"plant{node}", feeder.node_bus[node], ((node, GROUND),), 12_000 / half))
    return Site.of(replace(feeder, devices=(*loads, *units)))


def _pv(name, bus, legs, kw):
    kva = KVA_PER_KW * kw
    return Device(
        f"pvsystem.{name}", "pvsystem", bus, legs, SERVICE_VOLTS, -kw + 0j, kw, kva, kva, kva
    )
