"""Which points a network reads: a zone's own, and the few of its neighbours that it needs."""

from collections.abc import Sequence

import numpy as np

from voltloop.arrays import FloatArray
from voltloop.learning.information import knee, mrmr_order
from voltloop.learning.regression import principal_axes, unexplained
from voltloop.site import Point, Site

__all__: list[str] = []

MOST_CASES = 6000
TARGET_AXES = 4  # of loads, and of voltages


def readable_points(site: Site) -> list[int]:
    """The points that say something of loads and voltages while the lines stay as they are."""
    currents = {(p.at, p.terminal, p.phase) for p in site.points if p.kind == "i_mag"}

    def is_readable(point: Point) -> bool:
        if point.kind == "i_angle":
            return (point.at, point.terminal, point.phase) in currents
        return point.kind != "p_available" and not is_line_switch(point)

    return [k for k, point in enumerate(site.points) if is_readable(point)]


def is_line_switch(point: Point) -> bool:
    return point.kind == "closed" and point.at.startswith("line.")


def at_most(site: Site, columns: Sequence[int], count: int) -> list[int]:
    """Thin out points evenly. Those at branches, and then those of generation, go last."""

    def rank(column: int) -> int:
        element = site.points[column].at.partition(".")[0]
        return {"load": 3, "bus": 2, "pvsystem": 1, "generator": 1, "storage": 1}.get(element, 0)

    kept: list[int] = []
    for wanted in range(4):
        alike = [column for column in columns if rank(column) == wanted]
        room = min(count - len(kept), len(alike))
        kept += [alike[k * len(alike) // room] for k in range(room)]
    return sorted(kept)


def needed(
    own: FloatArray,
    candidates: FloatArray,
    loads: FloatArray,
    voltages: FloatArray,
    near_enough: tuple[float, float],
) -> list[int]:
    """The columns of `candidates` that add to what `own` says of the loads and voltages.

    They are ranked by mRMR and taken up to the knee of the error curve. That is repeated on what
    is then left unexplained, since a flow says little of a zone's load until the generation behind
    it is known too, and a voltage until the tap is. It ends when the two squared errors are
    within `near_enough` times those with all candidates. Points that later ones
    have made spare are then given back.
    """
    rows = slice(None, None, -(-len(own) // MOST_CASES))
    own, candidates = own[rows], candidates[rows]
    targets = [_summary(unexplained(own, part[rows])) for part in (loads, voltages)]
    everything = np.hstack([own, candidates])
    least = np.array([(unexplained(everything, part) ** 2).sum() + 1e-12 for part in targets])
    chosen: list[int] = []
    while rest := [k for k in range(candidates.shape[1]) if k not in chosen]:
        known = np.hstack([own, candidates[:, chosen]])
        left = [unexplained(known, part) for part in targets]
        excess = np.array([(part**2).sum() for part in left]) / least / near_enough
        if excess.max() <= 1.0:
            break
        target, news = left[int(excess.argmax())], unexplained(known, candidates[:, rest])
        order = mrmr_order(news, target @ principal_axes(target, TARGET_AXES))
        count = max(knee(error_curve(news[:, order], target)), 1)
        chosen += [rest[k] for k in order[:count]]
    spare = _spare(unexplained(own, candidates[:, chosen]), targets, least * near_enough)
    return sorted(column for k, column in enumerate(chosen) if k not in spare)


def error_curve(inputs: FloatArray, targets: FloatArray) -> FloatArray:
    """Squared error of regression on none, the first, the first two... of centred inputs."""
    root = np.linalg.cholesky(_gram(inputs))
    explained = (np.linalg.solve(root, inputs.T @ targets) ** 2).sum(axis=1)
    return np.asarray((targets**2).sum() - np.cumsum([0.0, *explained]))


def _spare(inputs: FloatArray, targets: list[FloatArray], allowed: FloatArray) -> set[int]:
    """Columns that can go, the least useful first, while the squared errors stay as allowed."""
    gram, kept = _gram(inputs), list(range(inputs.shape[1]))
    moments = [inputs.T @ part for part in targets]
    totals = [(part**2).sum() for part in targets]
    while kept:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        errors_without = []
        for moment, total in zip(moments, totals, strict=True):
            weights = inverse @ moment[kept]
            loss = (weights**2).sum(axis=1) / inverse.diagonal()
            errors_without.append(total - (weights * moment[kept]).sum() + loss)
        excess = np.transpose(errors_without) / allowed
        possible = np.flatnonzero(excess.max(axis=1) <= 1.0)
        if not len(possible):
            break
        del kept[possible[excess[possible, 0].argmin()]]
    return set(range(inputs.shape[1])) - set(kept)


def _gram(inputs: FloatArray) -> FloatArray:
    return inputs.T @ inputs + 1e-9 * len(inputs) * np.eye(inputs.shape[1])


def _summary(targets: FloatArray) -> FloatArray:
    """As much of many columns as a few points could explain, and the rest as one more column."""
    if targets.shape[1] <= 128:
        return targets
    main = targets @ principal_axes(targets, 128)
    rest = np.sqrt(max((targets**2).sum() - (main**2).sum(), 0.0) / len(targets))
    return np.column_stack([main, np.random.default_rng(0).normal(0.0, rest, len(targets))])
