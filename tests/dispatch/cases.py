"""Small MATPOWER cases to write, and a check of a result that shares no code with the solver."""

import re

import numpy as np

# Five buses in a ring with a chord: two generators at bus 1, one out of service, a phase
# shifter, a branch out of service, a piecewise linear cost and an angle limit.
RING = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	230	1	1.06	0.94;
	2	1	90	30	0	0	1	1	0	230	1	1.06	0.94;
	7	2	20	5	0	0	1	1	0	230	1	1.06	0.94;
	4	1	110	35	1	12	1	1	0	230	1	1.06	0.94;
	5	1	40	10	0	0	1	1	0	230	1	1.06	0.94;
];
mpc.gen = [
	1	0	0	60	-60	1	100	1	120	10;
	1	0	0	40	-40	1	100	1	150	0;
	4	0	0	90	-90	1	100	0	300	0;
	7	0	0	90	-90	1	100	1	200	0;
];
mpc.branch = [
	1	2	0.01	0.06	0.03	95	0	0	0	0	1	-360	360;
	2	7	0.02	0.09	0.02	0	0	0	0	0	1	-360	360;
	7	4	0.01	0.08	0.02	0	0	0	0	0	1	-360	360;
	4	5	0.002	0.07	0	0	0	0	0.98	-2	1	-360	360;
	5	1	0.01	0.05	0.02	0	0	0	0	0	1	-2.5	2.5;
	2	4	0.01	0.05	0.02	0	0	0	0	0	0	-360	360;
];
mpc.gencost = [
	2	0	0	3	0.02	12	100	0	0	0;
	1	0	0	3	0	0	70	700	150	2100;
	2	0	0	3	0	1	0	0	0	0;
	2	0	0	3	0.03	30	50	0	0	0;
];
"""


def written(folder, text=RING, *edits):
    """A case file, with each (old, new) of `edits` applied to its one place."""
    for old, new in edits:
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    path = folder / "ring.m"
    path.write_text(text)
    return path


def tables(path):
    text = re.sub(r"%.*", "", path.read_text())
    found = {"base": float(re.search(r"baseMVA\s*=\s*([\d.]+)", text)[1])}
    for name in ("bus", "gen", "branch", "gencost"):
        body = re.search(rf"mpc\.{name}\s*=\s*\[(.*?)\]", text, re.S)[1]
        rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", body)]
        found[name] = np.array([row for row in rows if row], dtype=float)
    return found


def audit(path, result):
    """The cost, largest mismatch and largest violation of a result, from the file's own rows."""
    case = tables(path)
    base, bus = case["base"], case["bus"]
    row_of = {number: row for row, number in enumerate(bus[:, 0])}
    v = np.array([b.v_pu * np.exp(1j * np.radians(b.angle_deg)) for b in result.buses])
    left = (bus[:, 2] + 1j * bus[:, 3] + abs(v) ** 2 * (bus[:, 4] - 1j * bus[:, 5])) / base
    excesses, cost = [*(abs(v) - bus[:, 11]), *(bus[:, 12] - abs(v))], 0.0
    for row, curve, made in zip(case["gen"], case["gencost"], result.generators, strict=True):
        p, q = made.p_mw, made.q_mvar
        left[row_of[row[0]]] -= (p + 1j * q) / base
        if row[7] <= 0:
            excesses.append(abs(p + 1j * q))
            continue
        excesses += [x / base for x in (q - row[3], row[4] - q, p - row[8], row[9] - p)]
        points = curve[4 : 4 + 2 * int(curve[3])]
        polynomial = np.polyval(curve[4 : 4 + int(curve[3])], p)
        cost += polynomial if curve[0] == 2 else np.interp(p, points[::2], points[1::2])
    for row in case["branch"][case["branch"][:, 10] > 0]:
        start, end = row_of[row[0]], row_of[row[1]]
        inner = v[start] / ((row[8] or 1.0) * np.exp(1j * np.radians(row[9])))
        through = (inner - v[end]) / (row[2] + 1j * row[3])
        for at, near, current in ((start, inner, through), (end, v[end], -through)):
            flow = near * np.conj(current + 0.5j * row[4] * near)
            left[at] += flow
            excesses.append(abs(flow) - (row[5] or np.inf) / base)
        if len(row) > 12 and (row[11] or row[12]):
            across = np.angle(v[start] / v[end])
            excesses += [across - np.radians(row[12]), np.radians(row[11]) - across]
    return cost, abs(left).max(), max(excesses)
