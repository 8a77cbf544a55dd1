"""A yardstick: the same budgets, with nothing left to guess.

It plans five-minute slots from each load's true course and the true sun, sets Vars from the true
state, and has the plant's own impedances. It is the best plan that the scheduler finds, which is
evidence of what is in reach but not a proof.
"""

from dataclasses import replace

import numpy as np

from voltloop.control import InverterControl
from voltloop.dispatch import solve_site_opf
from voltloop.grid import FeederState, power_flow
from voltloop.scheduling import DaySchedule
from voltloop.scheduling.day_ahead import DayProblem
from voltloop.scheduling.objective import Prices
from voltloop.simulation import Conditions, Run, Score
from voltloop.site import Profile, Site

SLOT_MINUTES = 5
CERTAIN = {"slot_minutes": SLOT_MINUTES, "load_error": 0.0, "sun_error": 0.0, "margin_pu": 0.001}
THRIFT = 10  # with no surprise to fear, a margin is worth this much less beside losses and wear


def run_with_foresight(site: Site, profile: Profile, conditions: Conditions, late: bool) -> Score:
    """If `late`, taps still move on time, but inverters answer the true state of a frame ago."""
    site = site.with_settings(scheduling=CERTAIN, var_control={} if late else {"swing_memory_s": 0})
    feeder, run = site.feeder, Run(site, profile, replace(conditions, impedance_error=0.0))
    plan, control = _plan(site, run.profile), InverterControl(site)
    device_kva, available_kw = run.profile.device_kva(feeder), run.profile.available_kw(feeder)
    q_kvar = np.zeros(len(feeder.inverters))
    for minute, _ in enumerate(run.steps()):
        settings = {
            name: at[minute // SLOT_MINUTES] for name, at in (plan.taps | plan.closed).items()
        }
        network = feeder.network(feeder.moved(settings))
        seen = max(minute - late, 0)
        seen_kva = device_kva[:, seen].copy()
        seen_kva[feeder.inverter_devices] -= 1j * q_kvar
        flow = power_flow(network, feeder.ports.spread(seen_kva))
        state = FeederState(
            network.positions,
            flow.voltage_pu,
            flow.port_kva,
            network.source_emf_pu,
            np.zeros(len(feeder.judged)),
            available_kw[:, seen],
        )
        result = control.step(state, elapsed_s=profile.step_s)
        p_limit_kw, q_kvar = result.commands.p_limit_kw, result.commands.q_kvar
        if result.v_max_pu > site.settings.v_max_pu:
            p_limit_kw, q_kvar = _clear_overvoltage(site, state)
        for name, position in settings.items():
            run.plant.command_position(name, position)
        for unit, limit_kw, kvar in zip(feeder.inverters, p_limit_kw, q_kvar, strict=True):
            run.plant.command_inverter(unit.name, p_limit_kw=limit_kw, q_kvar=kvar)
        run.record(run.settle())
    return run.scorer.score()


def _plan(site: Site, truth: Profile) -> DaySchedule:
    problem = DayProblem(site, truth)
    usual = problem.objective.prices
    prices = Prices(THRIFT * usual.deviation, THRIFT * usual.losses)
    problem.objective = replace(problem.objective, prices=prices, limit_price=0.0, scarcity=THRIFT)
    return problem.solve()[0]


def _clear_overvoltage(site: Site, state: FeederState) -> np.ndarray:
    """One low node must not be bought with many high ones, so only the upper limit counts."""
    upper = site.with_settings(v_min_pu=0.8, v_max_pu=site.settings.v_max_pu - 2e-4)
    return np.array([(u.p_kw, u.q_kvar) for u in solve_site_opf(upper, estimate=state).inverters]).T
