import json
import shutil

import numpy as np
import pytest

from tests.support import voltloop
from voltloop.errors import InputError
from voltloop.learning import fit_calibration
from voltloop.learning.samples_file import read_samples
from voltloop.site import find_site, load_site
from voltloop.site.settings.tables import TableSettings

READINGS = np.linspace(-500.0, 2500.0, 60)
NOISE = np.random.default_rng(0).normal(0.0, 0.5, len(READINGS))


@pytest.mark.parametrize("true", [(4.0, 1.02), (4.0, 0.97, 2e-5), (4.0, 1.01, -2e-5, 1e-8)])
def test_the_degree_and_the_curve_are_found(true):
    exact = np.polynomial.polynomial.polyval(READINGS, true)
    fitted = fit_calibration(READINGS, exact + NOISE)
    assert fitted.degree == len(true) - 1
    assert (
        np.abs(np.polynomial.polynomial.polyval(READINGS, fitted.coefficients) - exact).max() < 0.5
    )
    assert fitted.monotonic


def test_the_error_is_that_of_leaving_each_sample_out():
    references = 1.02 * READINGS + NOISE
    misses = [
        np.polyval(np.polyfit(np.delete(READINGS, k), np.delete(references, k), 2), x) - y
        for k, (x, y) in enumerate(zip(READINGS, references, strict=True))
    ]
    fitted = fit_calibration(READINGS, references, degree=2)
    assert fitted.error_after == pytest.approx(np.sqrt(np.mean(np.square(misses))))


def test_too_few_levels_and_odd_numbers_are_refused():
    with pytest.raises(InputError, match="2 different readings, and degree 1 needs 3"):
        fit_calibration([1, 1, 2, 2], [1, 1, 2, 2])
    with pytest.raises(InputError, match="finite"):
        fit_calibration([1, 2, 3, np.inf], [1, 2, 3, 4])


def test_samples_are_read_as_a_spreadsheet_saves_them(tmp_path):
    path = tmp_path / "samples.csv"
    path.write_text(
        "Time;Reference (kW);Raw\r\n9:00;1,5;1,25\r\n9:01;#N/A;2\r\nTotal;1,5;3,25\r\n",
        encoding="utf-16",
    )
    readings, references, skipped = read_samples(path, TableSettings())
    assert (readings.tolist(), references.tolist(), skipped) == ([1.25], [1.5], [3, 4])
    path.write_text("reading,reference\n1,2\n3,4 or 5\n")
    with pytest.raises(InputError, match="row 3, column reference"):
        read_samples(path, TableSettings())


def test_what_the_command_prints_corrects_a_scaled_point(tmp_path):
    folder = shutil.copytree(find_site("ieee13").parent, tmp_path / "site")
    row = "point,kind,at,phase,sigma,scale,calibration\nflow,p,line.650632,,1,1000,"
    (folder / "points.csv").write_text(row)
    true_kw = 4.0 + 0.97 * READINGS + 2e-5 * READINGS**2
    samples = tmp_path / "samples.csv"
    columns = np.column_stack([READINGS / 1000, true_kw + NOISE])
    np.savetxt(samples, columns, delimiter=",", header="reading,reference", comments="")

    result = json.loads(voltloop("calibrate", folder, "FLOW", samples, "--json").stdout)
    (folder / "points.csv").write_text(row + result["calibration"])
    np.testing.assert_allclose(
        load_site(folder).points[0].convert(READINGS / 1000), true_kw, atol=0.5
    )
    assert "Did you mean flow?" in voltloop("calibrate", folder, "flw", samples, expect=2).stderr
