import numpy as np
import pytest

from voltloop.learning.information import knee, mrmr_order, mutual_information
from voltloop.learning.inputs import Inputs
from voltloop.learning.screen import Screen
from voltloop.learning.selection import needed
from voltloop.site import Point


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_mutual_information_is_near_the_gaussian_formula_and_sees_what_correlation_cannot():
    x, noise = normal(2, 4000)
    others = np.column_stack([0.6 * x + 0.8 * noise, noise, x**2])
    related, unrelated, squared = mutual_information(x[:, None], others)[0]
    assert related == pytest.approx(-0.5 * np.log(1 - 0.6**2), rel=0.2)
    assert unrelated < 0.005
    assert squared > 1.0


def test_mrmr_prefers_something_new_to_a_copy_of_the_best():
    first, second, noise = normal(3, 4000)
    candidates = np.column_stack([second, first, first + 0.05 * noise])
    assert mrmr_order(candidates, (2 * first + second)[:, None]).tolist()[1] == 0


def test_the_knee_is_where_the_curve_flattens():
    assert knee(np.array([10.0, 6.0, 2.0, 1.8, 1.7, 1.6, 1.5])) == 2


def test_a_zone_selects_the_flow_beyond_it_and_the_generation_that_hides_its_load():
    load, beyond, sun, voltage, *useless = normal(9, 4000)
    own = np.column_stack([load + 2 * beyond - 3 * sun, voltage])
    candidates = np.column_stack([*useless[:3], beyond, *useless[3:], sun])
    loads, voltages = np.array([load, voltage])[:, :, None] + 0.1 * normal(2, 4000, 1, seed=1)
    assert needed(own, candidates, loads, voltages, (1.03, 1.3)) == [3, 6]


@pytest.fixture(scope="module")
def screen():
    """Three meters of two points each, which all read one quantity."""
    inputs = normal(20_000, 1) + 0.1 * normal(20_000, 6, seed=1)
    return Screen.fit(inputs, np.repeat(np.arange(3), 2))


def test_a_gap_is_filled_with_the_conditional_mean_and_its_variance(screen):
    screened = screen.check(np.array([np.nan, 1.0, 1.0, 1.0, 1.0, 1.0]))
    assert screened.inputs[0] == pytest.approx(5 / 5.01, abs=0.01)
    assert (screened.gaps.errors**2).sum() == pytest.approx(0.01 + 0.01 / 5.01, rel=0.05)


def test_both_points_of_a_reversed_meter_are_set_aside(screen):
    screened = screen.check(np.array([1.0, 1.0, -1.0, -1.0, 1.0, 1.0]))
    assert screened.gaps.lost.tolist() == [2, 3]
    np.testing.assert_allclose(screened.inputs, 1.0, atol=0.02)
    assert not screened.objection


def test_agreeing_inputs_beyond_the_trained_range_are_objected_to(screen):
    assert screen.check(np.full(6, 9.0)).objection == "beyond the trained range"


def test_angles_and_current_phasors_make_inputs_without_jumps():
    points = [
        Point("v", "v_angle", "bus.1", "a"),
        Point("i", "i_mag", "line.1", "a"),
        Point("phi", "i_angle", "line.1", "a"),
    ]
    inputs = Inputs.fit(points, np.array([[179.0, 5.0, 0.0], [-179.0, 5.0, 180.0]]))
    np.testing.assert_allclose(
        inputs.of_frame({"v": 181, "i": 1, "phi": 180}), [1, -0.2, 0], atol=1e-6
    )
    assert np.isnan(inputs.of_frame({"v": 180.0, "i": 1.0})).tolist() == [False, True, True]
