"""`python -m benchmarks.tables`: how reading a table grows with its rows, and how soon it refuses.

Each file is read in a process of its own. Times are CPU times without imports. Needs Linux.
"""

import argparse
import csv
import os
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import openpyxl

from voltloop.errors import InputError
from voltloop.site import load_site, read_profile, read_readings

SITE = "ieee34"
START = datetime(2026, 6, 13, tzinfo=UTC)
Rows = Iterator[list[object]]


def _wide(names: list[str], count: int, *, as_saved: bool = False) -> Rows:
    """`as_saved` shuffles the rows, and gives them day-first dates and decimal commas."""
    draw = random.Random(0)
    yield ["time", *names]
    for second in draw.sample(range(count), count) if as_saved else range(count):
        moment = START + timedelta(seconds=second)
        values = [round(draw.uniform(0, 15_000), 2) for _ in names]
        if as_saved:
            yield [f"{moment:%d/%m/%Y %H:%M:%S}", *(str(v).replace(".", ",") for v in values)]
        else:
            yield [moment.isoformat(), *values]


def _long(names: list[str], count: int) -> Rows:
    """One point after another, as historians export them."""
    yield ["time", "point", "value"]
    for name in names[:10]:
        for second in range(count // 10):
            yield [(START + timedelta(seconds=second)).isoformat(), name, second / 8]


def _write_text(path: Path, rows: Rows, delimiter: str = ",", encoding: str = "utf-8") -> None:
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)


def _write_workbook(path: Path, rows: Rows) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in rows:
        sheet.append(row)
    book.save(path)


def _read(path: Path) -> tuple[float, float]:
    site = load_site(SITE)
    start_s = time.process_time()
    if not sum(len(row.values) for row in read_readings(path, site)):
        raise RuntimeError(f"{path} gave no values")
    seconds = time.process_time() - start_s
    # getrusage would give the parent's peak, which a child inherits.
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return seconds, int(peak_kb) / 1024


def growth(folder: Path, size: float) -> None:
    names = [point.name for point in load_site(SITE).points]
    cases: dict[str, tuple[int, Callable[[Path, int], None]]] = {
        f"Wide, {len(names)} points": (10_000, lambda p, n: _write_text(p, _wide(names, n))),
        "The same shuffled, in UTF-16, with `;`, decimal commas, day first": (
            5000,
            lambda p, n: _write_text(p, _wide(names, n, as_saved=True), ";", "utf-16"),
        ),
        "Long, sorted by point": (25_000, lambda p, n: _write_text(p, _long(names, n))),
        "xlsx, 10 points": (2500, lambda p, n: _write_workbook(p, _wide(names[:10], n))),
    }
    print("| Readings | Rows | CPU s | Ratio (target: about 10) | Peak MB (target: the same) |")
    print("|---|--:|--:|--:|--:|")
    for label, (rows, write) in cases.items():
        counts, measured = (round(size * rows), 10 * round(size * rows)), []
        for count in counts:
            write(path := folder / "readings", count)
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                measured.append(process.submit(_read, path).result())
        (few_s, few_mb), (many_s, many_mb) = measured
        print(
            f"| {label} | {counts[0]:,} / {counts[1]:,} | {few_s:.2f} / {many_s:.2f}"
            f" | {many_s / few_s:.1f} | {few_mb:.0f} / {many_mb:.0f} |"
        )


def refusals(folder: Path) -> None:
    site, path = load_site(SITE), folder / "too-large"
    cases: dict[str, tuple[str, int, Callable[[], object]]] = {
        "Readings of 17 GB": ("", 17 * 2**30, lambda: next(read_readings(path, site))),
        "A line of 100 MB": ("x" * 10**8, 0, lambda: next(read_readings(path, site))),
        "A profile of 3,000,000 rows": (
            "time,load,sun\n" + "2026-06-21T12:00:00,0.5,0.5\n" * 3_000_000,
            0,
            lambda: read_profile(path, site),
        ),
        "A site.yaml of 2 MB": ("", 2 * 2**20, lambda: load_site(path)),
    }
    print("\n| Past a limit | CPU s until refused (target: at once) |\n|---|--:|")
    for label, (text, size, read) in cases.items():
        path.write_text(text)
        os.truncate(path, size or len(text))
        start_s = time.process_time()
        with suppress(InputError):
            read()
            raise RuntimeError(f"{label} was not refused")
        print(f"| {label} | {time.process_time() - start_s:.3f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the numbers of rows")
    with TemporaryDirectory() as scratch:
        growth(Path(scratch), parser.parse_args().size)
        refusals(Path(scratch))
