from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest

from tests.grid.plain_opendss import solved
from tests.scheduling.loop import smooth_day
from tests.scheduling.sites import dissertation_site, example, opendss_slot, replay, small_site
from voltloop.errors import InputError, SolveError
from voltloop.scheduling import dynamic, noisy_forecast, schedule_day
from voltloop.scheduling.day_ahead import DayProblem
from voltloop.scheduling.spread import monte_carlo
from voltloop.site import Profile

CERTAIN = {"load_error": 0, "sun_error": 0}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return small_site(tmp_path_factory.mktemp("small"))


def steps(values):
    return np.abs(np.diff(values)).sum()


def rows(day, keep):
    return Profile(tuple(np.array(day.times)[keep]), day.load[keep], day.sun[keep])


@pytest.mark.parametrize(("most_steps", "most_switchings"), [(0, 0), (1, 1), (4, 0), (9, 9)])
def test_the_plan_is_the_best_of_all_plans_costed_in_opendss(tmp_path, most_steps, most_switchings):
    scheduling = {"slot_minutes": 60, "tap_step_price": 0.01, "switching_price": 0.02, **CERTAIN}
    site = small_site(
        tmp_path, ["regulator", "capacitor"], v_min_pu=0.8, v_max_pu=1.2, scheduling=scheduling
    ).with_settings(
        scheduling={"max_tap_steps": most_steps, "max_capacitor_switchings": most_switchings}
    )
    day = Profile(
        smooth_day(site, minutes=60).times[:4], np.array([0.1, 1.2, 0.2, 0.8]), np.zeros(4)
    )
    problem = DayProblem(site, day)
    prices, engine, table = problem.objective.prices, solved(site.model_path), {}
    positions = list(product(range(-2, 3), (0, 1)))
    for slot, (tap, closed) in product(range(4), positions):
        v_pu, losses_kw = opendss_slot(
            site,
            engine,
            day.load[slot],
            0,
            {"transformer.reg": tap},
            {"capacitor.bank": closed},
            {},
        )
        table[slot, tap, closed] = (
            prices.deviation * np.mean((v_pu - 1) ** 2) + prices.losses * losses_kw
        )
    plans = np.array(list(product(positions, repeat=4)))
    used = np.abs(np.diff(plans, axis=1)).sum(axis=1)
    totals = [sum(table[slot, *at] for slot, at in enumerate(plan)) for plan in plans.tolist()]
    totals = (totals + used @ [0.01, 0.02])[(used <= [most_steps, most_switchings]).all(axis=1)]

    schedule, _ = problem.solve()

    assert schedule.exact
    assert schedule.cost == pytest.approx(totals.min() / 4, rel=1e-4)


def test_the_scheduled_vars_are_the_best_of_a_sweep_in_opendss(tmp_path):
    site = small_site(tmp_path, ["pv"], v_min_pu=0.8, v_max_pu=1.2, scheduling=CERTAIN)
    day = smooth_day(site)[24:25]
    problem = DayProblem(site, day)
    prices, engine = problem.objective.prices, solved(site.model_path)
    costs = {}
    for kvar in range(-1000, 1001, 20):
        v_pu, losses_kw = opendss_slot(
            site, engine, day.load[0], day.sun[0], {}, {}, {"pvsystem.roof": kvar}
        )
        costs[kvar] = prices.deviation * np.mean((v_pu - 1) ** 2) + prices.losses * losses_kw

    schedule, _ = problem.solve()

    assert schedule.q_kvar["pvsystem.roof"][0] == pytest.approx(min(costs, key=costs.get), abs=20)


def test_each_term_is_scaled_by_its_own_best(small):
    for weight in (0, 1):
        free = {"voltage_weight": weight, "tap_step_price": 0, "switching_price": 0, **CERTAIN}
        site = small.with_settings(scheduling=free | {"slot_minutes": 120})
        assert schedule_day(site, smooth_day(site)).cost == pytest.approx(1, abs=0.03)


def test_cost_never_falls_as_the_budget_shrinks_in_the_dissertations_study(tmp_path):
    site = dissertation_site(tmp_path)
    budgets = (24, 18, 12, 6, 0)
    plans = [schedule_day(site, smooth_day(site, sun=0.9), max_tap_steps=most) for most in budgets]

    assert all(looser.cost <= tighter.cost for looser, tighter in pairwise(plans))
    assert plans[0].cost < plans[3].cost < plans[4].cost
    for most, plan in zip(budgets, plans, strict=True):
        a, b, c = plan.taps.values()
        assert plan.exact
        assert len(a) == 48
        assert a.tolist() == b.tolist() == c.tolist()
        assert steps(a) <= most
        assert steps(plan.closed["capacitor.c844"]) <= 6


def test_the_scalable_form_comes_near_the_exact_one(tmp_path, monkeypatch):
    site = dissertation_site(tmp_path).with_settings(scheduling={"max_tap_steps": 12})
    problem = DayProblem(site, smooth_day(site, sun=0.9))
    exact, _ = problem.solve()
    monkeypatch.setattr(dynamic, "MOST_TABLE_VOLTAGES", 0)
    scalable, _ = problem.solve()

    assert not scalable.exact
    assert scalable.cost == pytest.approx(exact.cost, rel=0.02)


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123"])
def test_opendss_finds_the_planned_voltages_inside_the_limits(name):
    site = example(name)
    day = smooth_day(site)
    schedule, flows = DayProblem(site, day).solve()

    v_pu, losses_kw = replay(site, day, schedule)

    assert np.abs(v_pu - flows.judged_pu[:48]).max() < 1e-4
    assert losses_kw == pytest.approx(schedule.losses_kw, rel=1e-3)
    assert 0.95 < v_pu.min() < v_pu.max() < 1.05
    assert not schedule.violations
    assert len(schedule.taps) == len(site.feeder.regulators)
    assert all(steps(taps) <= 24 for taps in schedule.taps.values())
    for inverter in site.feeder.inverters:
        apparent_kva = np.hypot(day.sun * inverter.rated_kw, schedule.q_kvar[inverter.name])
        assert (apparent_kva <= inverter.rating_kva).all()


def test_the_margin_for_forecast_error_lowers_the_chance_of_a_violation(small):
    tight = {"v_min_pu": 0.975, "v_max_pu": 1.025, "var_control": {"min_power_factor": 1}}
    site = small.with_settings(**tight, scheduling={"voltage_weight": 0, "slot_minutes": 60})
    day = smooth_day(site, sun=0.5)
    careful = DayProblem(site, day)
    bold = DayProblem(site.with_settings(scheduling={"margin_pu": 0, **CERTAIN}), day)

    chances = [
        monte_carlo(careful.objective, problem.solve()[1], draws=100, seed=0)[
            "scheduled"
        ].violation_probability.mean()
        for problem in (careful, bold)
    ]

    assert chances[0] < chances[1] / 2


def test_the_monte_carlo_spread_matches_draws_in_opendss(small):
    day = smooth_day(small)[22:23]
    problem = DayProblem(small, day)
    schedule, flows = problem.solve()
    spread = monte_carlo(problem.objective, flows, draws=2000, seed=1)["scheduled"]
    engine, settings = solved(small.model_path), (schedule.taps, schedule.closed, schedule.q_kvar)
    first = [{name: values[0] for name, values in setting.items()} for setting in settings]
    errors = 1 + np.random.default_rng(2).normal(0, [0.10, 0.15], (300, 2))
    lowest = [
        opendss_slot(small, engine, day.load[0] * a, day.sun[0] * b, *first)[0].max()
        for a, b in errors
    ]

    assert spread.v_max_pu.mean() == pytest.approx(np.mean(lowest), abs=1e-3)
    assert spread.v_max_pu.std() == pytest.approx(np.std(lowest), rel=0.2)


@pytest.mark.parametrize("method", ["pattern-search", "genetic"])
def test_a_direct_search_keeps_the_budgets_and_does_no_better(small, method):
    site = small.with_settings(scheduling={"slot_minutes": 240, "max_tap_steps": 1, **CERTAIN})
    problem = DayProblem(site, smooth_day(site), start={"transformer.reg": 0})
    best, _ = problem.solve()

    found, _ = problem.solve(method)

    assert steps([0, *found.taps["transformer.reg"]]) <= 1
    assert best.cost - 1e-4 <= found.cost < 1.3 * best.cost


def test_the_move_from_the_start_counts(small):
    day = smooth_day(small, load=1.2, sun=0)
    free = schedule_day(small, day, max_tap_steps=1)
    bound = schedule_day(small, day, max_tap_steps=1, start={"Transformer.REG": -2})

    assert free.taps["transformer.reg"].min() >= 0
    assert bound.taps["transformer.reg"].max() == -1
    assert bound.operations["transformer.reg"] == 1


def test_a_higher_price_on_steps_buys_fewer():
    site = example("ieee34").with_settings(scheduling={"slot_minutes": 120})
    cheap, dear = (
        schedule_day(site.with_settings(scheduling={"tap_step_price": price}), smooth_day(site))
        for price in (0.0, 1.0)
    )
    assert dear.tap_steps < cheap.tap_steps / 2


@pytest.mark.parametrize("parts", [[], ["pv"], ["capacitor"], ["regulator"], ["regulator", "pv"]])
def test_a_feeder_may_lack_any_kind_of_device(tmp_path, parts):
    site = small_site(tmp_path, parts)
    day = smooth_day(site)
    schedule = schedule_day(site, day)

    assert len(schedule.rows()) == 48 * len(parts)
    assert replay(site, day, schedule)[0].min(axis=1) == pytest.approx(schedule.v_min_pu, abs=1e-4)


@pytest.mark.parametrize(("day", "slots"), [("2026-03-08", 46), ("2026-11-01", 50)])
def test_days_on_which_the_clocks_change(small, day, slots):
    site = small.with_settings(time_zone="America/Denver")
    schedule = schedule_day(site, smooth_day(site, day, minutes=60))

    assert len(schedule.slots) == slots
    assert schedule.hours.tolist() == [0.5] * slots
    assert len(set(schedule.slots)) == slots


def test_a_budget_that_cannot_hold_the_limits_is_told_from_limits_that_nothing_holds(tmp_path):
    site = small_site(tmp_path, ["regulator"], v_min_pu=0.96, v_max_pu=1.03)
    day = replace(smooth_day(site), load=np.linspace(0.0, 0.8, 48))

    assert not schedule_day(site, day).warnings
    (warning,) = schedule_day(site, day, max_tap_steps=0).warnings
    assert warning.startswith("The budget of 0 tap steps")
    (warning,) = schedule_day(site, replace(day, load=2 * day.load)).warnings
    assert "Even without a budget" in warning


def test_a_short_gap_is_bridged_and_a_long_one_refused(small):
    day = smooth_day(small)
    (warning,) = schedule_day(small, rows(day, np.r_[:20, 23:48])).warnings
    assert "gap: no rows between 2026-06-21T09:30" in warning
    with pytest.raises(InputError, match=r"gap: no rows between 2026-06-21T09:30.*T15:00"):
        schedule_day(small, rows(day, np.r_[:20, 30:48]))


def test_only_the_first_of_several_days_is_scheduled(small):
    first, second = smooth_day(small), smooth_day(small, "2026-06-22")
    both = Profile(first.times + second.times, np.tile(first.load, 2), np.tile(first.sun, 2))
    schedule = schedule_day(small, both[10:])

    assert (schedule.slots[0], schedule.end) == (first.times[10], second.times[10])
    assert "first day" in schedule.warnings[0]


def test_a_forecast_that_the_feeder_cannot_carry_is_named(small):
    day = smooth_day(small)[:2]
    with pytest.raises(SolveError, match="slot at 2026-06-21T00:00"):
        schedule_day(small, replace(day, overrides_kw={"load.d": np.full(2, -1e6)}))


def test_misspelt_devices_are_named(small):
    day = smooth_day(small)
    with pytest.raises(InputError, match=r"Did you mean capacitor\.bank"):
        schedule_day(small.with_settings(scheduling={"fixed": ["capacitor.bnak"]}), day)
    with pytest.raises(InputError, match="from -2 to 2"):
        schedule_day(small, day, start={"transformer.reg": 7})


def test_the_simulated_forecast_has_the_stated_errors(small):
    day = replace(smooth_day(small, minutes=5), load=np.tile([0.2, 0.8], 144), sun=np.ones(288))
    forecasts = [noisy_forecast(small, day, seed=seed) for seed in range(40)]
    load, sun = np.array([(f.load / 0.5, f.sun) for f in forecasts]).transpose(1, 0, 2)

    assert load.shape == (40, 48)
    assert (load.mean(), load.std(), sun.std()) == pytest.approx((1, 0.10, 0.15), abs=0.008)
