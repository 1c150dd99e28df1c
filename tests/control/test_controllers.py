"""Controllers on `live_town`, without SUMO: on what they are shown, and against the model."""

import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import live_town
import numpy as np
import pytest
from light_logs import faults
from live_town import FixedPlan

import diffsignal as ds
from diffsignal.control import loop
from diffsignal.control.controller import Detections
from diffsignal.control.supervisor import Supervisor
from diffsignal.simulation.live.roads import Roads, read_net
from diffsignal.simulation.live.setup import live_scene

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffsignal.InputWarning")]


@pytest.fixture(scope="module")
def turn(problem):
    """The number of the first turn between two edges."""
    with live_scene(problem, ds.Control(), None) as (_, setup, _):
        roads = Roads(read_net(setup.net_file), [signal.sumo_id for signal in setup.signals])
    names = [f"{one.getFrom().getID()} {one.getTo().getID()}" for one in roads.turns]
    return names.index


def standing(site, queues=()):
    """Detections of standing vehicles, from (turn, count)."""
    vehicles = np.zeros((len(site.turns.signal), site.n_cells))
    for number, count in queues:
        vehicles[number, (7 * np.arange(count)) // 5] = 1
    return Detections(vehicles, 0 * vehicles, *np.zeros((2, len(vehicles))))


def lights_under(site, controller, seconds, queues=(), **options):
    supervisor = Supervisor(site, controller, 0.0, **options)
    log = [supervisor.lights(standing(site, queues), float(t)) for t in range(seconds)]
    return list(zip(*log, strict=True)), supervisor


def green_s(site, logs, number):
    return sum(state[site.turns.light[number]] in "Gg" for state in logs[site.turns.signal[number]])


class Failing(ds.Controller):
    how: str

    def __call__(self, site, state, observation):
        scores = np.zeros(site.stages.min_s.shape)
        if observation.time_s < 50:
            return state, scores
        if self.how == "raises":
            raise ZeroDivisionError("oops")
        return state, {"NaN": scores * np.nan, "shape": scores[0]}[self.how]


# The loop


def test_the_fixed_plan_as_a_controller_shows_todays_cycle(site, net):
    logs, _ = lights_under(site, FixedPlan(), 300)
    for log, cycle in zip(logs, map(live_town.cycles(net).get, site.signal_ids), strict=True):
        assert list(log) == (cycle * 5)[:300]


@pytest.mark.parametrize(("how", "cause"), [("raises", "oops"), ("NaN", "NaN"), ("shape", "shape")])
def test_after_a_failure_the_signals_return_to_the_fixed_plan(site, net, how, cause):
    logs, supervisor = lights_under(site, Failing(how), 400)
    assert supervisor.fallbacks == 2 * 350 and cause in supervisor.first_fault
    for log, cycle in zip(logs, map(live_town.cycles(net).get, site.signal_ids), strict=True):
        assert list(log[:90]) != (cycle * 5)[:90]
        assert list(log[300:]) == (cycle * 9)[300:400]
        assert faults(list(log), cycle, 5) == []


def test_a_controller_that_hangs_misses_its_deadlines(site):
    release = threading.Event()

    class Hanging(ds.Controller):
        def __call__(self, site, state, observation):
            release.wait()

    logs, supervisor = lights_under(site, Hanging(), 100, deadline_s=0.01)
    release.set()
    assert supervisor.fallbacks == 200 and "0.01 s" in supervisor.first_fault
    assert logs == lights_under(site, FixedPlan(), 100)[0]


@pytest.mark.parametrize("controller", [ds.Predictive(), ds.MaxPressure()], ids=type)
def test_the_green_goes_where_the_queue_is(site, turn, controller):
    side, main = turn("MA AS"), turn("WA AB")
    for queued, other in (side, main), (main, side):
        logs, _ = lights_under(site, controller, 100, [(queued, 12)])
        assert green_s(site, logs, queued) > green_s(site, logs, other)


def test_nothing_compiles_after_the_first_decision(site, compilations):
    supervisor = Supervisor(site, ds.Predictive(), 0.0)
    supervisor.lights(standing(site), 0.0)
    compilations.clear()
    for time_s in range(1, 120):
        supervisor.lights(standing(site, [(time_s % 5, time_s % 9)]), float(time_s))
    assert compilations == [] and supervisor.fallbacks == 0


def test_a_full_link_is_not_fed(site, turn):
    """At A, one car nears on the side road's green, while a queue for B waits at red."""
    feeding, side, ahead = turn("WA AB"), turn("MA AS"), turn("AB BE")
    a = site.signal_ids.index("A")
    lanes = site.feeds.lane.positions[site.feeds.turn.positions == feeding]
    full = [(first, 28) for first in site.lanes.turns[lanes, 0]]
    assert site.turns.lane.positions[ahead] in lanes

    def holds_the_side_road(queues):
        controller, shown = ds.Predictive(), loop.first_lights(site, 0.0)
        stage = jnp.argmax(site.rights[side] > 0)
        shown = shown._replace(state=shown.state.at[a].set(site.guard.first_state[a, stage]))
        detections = standing(site, queues)
        detections.vehicles[side, 16], detections.speed_m_s[side, 16] = 1, 13
        observation = loop.observe(site, shown, detections, 0.0)
        observation = observation._replace(locked_s=0 * observation.locked_s)
        state = controller.start(site)
        for _ in range(40):
            state, scores = controller(site, state, observation)
        return scores[a].argmax() == stage

    assert not holds_the_side_road([(feeding, 20)])
    assert holds_the_side_road([(feeding, 20), *full])


# Against the model


class Shifted(ds.Controller):
    """The fixed plan, except that A's first green ends later."""

    later_s: jax.Array

    def __call__(self, site, state, observation):
        signal, stage = jnp.arange(2), observation.stage
        left_s = site.planned_left_s(observation.time_s - 25)[signal, stage] - 25.5
        left_s += self.later_s * ((signal == site.signal_ids.index("A")) & (stage == 0))
        scores = jnp.full(site.stages.min_s.shape, -99.0)
        following = (stage + 1) % site.stages.count
        return state, scores.at[signal, following].set(0).at[signal, stage].set(left_s)


def test_in_the_model_the_predictive_controller_beats_the_fixed_plan(site):
    fixed_s, live_s = (
        ds.rollout(site, controller, jax.random.key(0)).sum()
        for controller in (FixedPlan(), ds.Predictive())
    )
    assert 0 < live_s < 0.7 * fixed_s


def test_the_rollouts_gradient_agrees_with_a_difference(site):
    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def delay_s(controller):
        keys = jax.random.split(jax.random.key(0), 16)
        return jax.vmap(lambda key: ds.rollout(site, controller, key).sum())(keys).mean()

    (before_s, _), (_, gradient), (after_s, _) = (
        delay_s(Shifted(jnp.array(x))) for x in (-14.0, -12.0, -10.0)
    )
    assert 0.3 < gradient.later_s / ((after_s - before_s) / 4) < 1.5
