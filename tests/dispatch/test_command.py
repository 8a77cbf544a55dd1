import json

import pytest

from tests.dispatch.cases import RING, written
from tests.support import voltloop
from voltloop.dispatch import solve_site_opf
from voltloop.errors import InputError

PROMISED = {"status", "cost", "iterations", "max_mismatch_pu", "max_violation_pu", "culprits"}


def test_a_case_prints_the_promised_keys_in_the_files_order(tmp_path):
    result = json.loads(voltloop("opf", written(tmp_path), "--json").stdout)
    assert result.keys() >= PROMISED
    assert [bus["bus"] for bus in result["buses"]] == [1, 2, 7, 4, 5]
    assert result["generators"][2] == {"bus": 4, "p_mw": 0, "q_mvar": 0}


def test_an_infeasible_site_exits_3_with_its_culprits_and_what_is_not_served():
    done = voltloop("opf", "ieee34", "--position", "line.l8=0", expect=3)
    assert "is not served" in done.stderr
    assert all(text in done.stdout for text in ("Infeasible", "v_min", "890.", "Not served"))


def test_a_damaged_case_exits_2_naming_the_table_and_row(tmp_path):
    done = voltloop("opf", written(tmp_path, RING, ("0.02	0.09", "0.02	?")), expect=2)
    assert "branch table, row 2" in done.stderr


@pytest.mark.parametrize(
    "options",
    [
        {"load": -1},
        {"sun": float("nan")},
        {"method": "ipopt"},
        {"positions": {"transformer.reg1a": 99}},
    ],
)
def test_options_out_of_range_are_refused(options):
    with pytest.raises(InputError):
        solve_site_opf("ieee34", **options)
