"""The reference feeders as a user would bring them: with PV added, and set up by `init`."""

from math import sqrt

from tests.support import reference_feeder, voltloop
from voltloop.grid import import_opendss

MOST_UNITS = 20


def with_pv(name, folder):
    """A master that adds PV beside up to 20 loads, in all as large as the feeder's rated load."""
    published = reference_feeder(name)
    feeder = import_opendss(published)
    chosen = feeder.loads[:: -(-len(feeder.loads) // MOST_UNITS)]
    multiple = min(sum(d.rated_kw for d in feeder.loads) / sum(d.rated_kw for d in chosen), 4.0)
    lines = [f'redirect "{published}"']
    for k, load in enumerate(chosen):
        nodes = dict.fromkeys(node for leg in load.legs for node in leg if node >= 0)
        numbers = ".".join(feeder.nodes[node].rpartition(".")[2] for node in nodes)
        is_delta = all(second >= 0 for _, second in load.legs)
        kv = load.leg_volts / 1e3 * (1 if is_delta or len(load.legs) == 1 else sqrt(3))
        kw = multiple * load.rated_kw
        lines.append(
            f"new pvsystem.pv{k} bus1={load.bus}.{numbers} phases={len(load.legs)} kv={kv} "
            f"conn={'delta' if is_delta else 'wye'} pmpp={kw} kva={1.1 * kw}"
        )
    master = folder / f"{name}.dss"
    master.write_text("\n".join(lines) + "\n")
    return master


def initialised(name, folder):
    """The folder of a new site."""
    voltloop("init", with_pv(name, folder), folder / name)
    return folder / name
