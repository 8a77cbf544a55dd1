"""The IEEE 37 set-ups of Zamzam's dissertation, chapters 3 and 4.

The papers state no power base. Here it is 1 MVA for each phase, so that their noise of 0.1 pu on
a pseudo-measurement is 100 kW, and 1 pu of current is 361 A.
"""

import math
from pathlib import Path
from typing import NamedTuple

from benchmarks.learning.frames import DATA
from voltloop.grid import BASE_KVA, import_opendss
from voltloop.site import Point, Site

BASE_VOLTS = 4800 / math.sqrt(3)
PMU_SIGMA_PU, PSEUDO_SIGMA_PU = 1e-3, 0.1
DER_KW = 100  # on each pair of phases; the papers give no size
DERS = ("705.1.2", "705.2.3", "706.2.3", "707.2.3", "707.3.1", "708.2.3", "710.1.2", "711.3.1")
METERED_LINES = ("l4", "l3", "l24", "l5", "l14", "l31", "l20")  # "708-738" is taken as 708-733
TIES = {"a": ("742", "744"), "b": ("703", "741"), "c": ("735", "737")}
RECONFIGURATIONS = {
    "A": {"line.tie_a": True, "line.l26": False},
    "B": {"line.tie_b": True, "line.l6": False},
    "C": {"line.tie_c": True, "line.l18": False},
}
# As in the papers, the model is exact and the substation's voltage is given.
EXACT_MODEL = {
    "learning": {"impedance_error": 0.0, "source_variation_pu": 0.0},
    "estimation": {"impedance_sigma": 0.0, "source_sigma_pu": 1e-5, "source_unbalance_pu": 1e-5},
}


class SetUp(NamedTuple):
    name: str
    pmus: tuple[str, ...]
    current_sigma_pu: float


CHAPTER_3 = SetUp("Ch. 3", ("701", "704", "709", "734"), 1e-2)
CHAPTER_4A = SetUp("Ch. 4 A", ("702", "709", "720", "727", "734"), math.sqrt(1e-3))


def paper_site(set_up, folder):
    """The published feeder with its taps held, the papers' DERs and ties, and their meters."""
    master = Path(folder) / "ieee37.dss"
    master.write_text("\n".join(_model()) + "\n")
    feeder = import_opendss(master)
    # The papers' angles are from the substation's, where Voltloop lets the PMUs' reference turn.
    points = [Point("reference", "v_angle", "bus.sourcebus", "a", 1e-3)]
    points += [Point(f"{r.name}.tap", "tap", r.name) for r in feeder.regulators]
    for bus in set_up.pmus:
        for phase in "abc":
            at, angle_sigma = f"bus.{bus}", math.degrees(PMU_SIGMA_PU)
            points += [
                Point(f"{bus}.v{phase}", "v_mag", at, phase, PMU_SIGMA_PU * BASE_VOLTS),
                Point(f"{bus}.angle_{phase}", "v_angle", at, phase, angle_sigma),
            ]
    amps = set_up.current_sigma_pu * 1e3 * BASE_KVA / BASE_VOLTS
    for line in METERED_LINES:
        points += [Point(f"{line}.i{ph}", "i_mag", f"line.{line}", ph, amps) for ph in "abc"]
    for bus in sorted({device.bus for device in feeder.devices} - set(set_up.pmus)):
        sigma_kw = PSEUDO_SIGMA_PU * BASE_KVA
        points += [Point(f"{bus}.{kind}", kind, f"bus.{bus}", sigma=sigma_kw) for kind in "pq"]
    for line in (line for switched in RECONFIGURATIONS.values() for line in switched):
        points.append(Point(f"{line}.closed", "closed", line))
    return Site.of(feeder, points, model_path=master, **EXACT_MODEL)


def _model():
    yield f'redirect "{DATA / "feeders" / "ieee37" / "ieee37.dss"}"'
    yield "batchedit regcontrol..* enabled=no"
    for k, bus in enumerate(DERS):
        yield (
            f"new pvsystem.der{k} bus1={bus} phases=1 conn=delta kv=4.8 pmpp={DER_KW} kva={DER_KW} "
            "kvarmax=0.001 kvarmaxabs=0.001 %cutin=0 %cutout=0 vminpu=0.7 vmaxpu=1.3"
        )
    for name, (first, second) in TIES.items():
        yield f"new line.tie_{name} phases=3 bus1={first} bus2={second} linecode=723 length=0.5"
        yield f"open line.tie_{name} term=2"
