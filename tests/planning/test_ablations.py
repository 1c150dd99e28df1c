from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from helpers import TOY_BEST_S, small, toy

import diffsignal as ds

FEW = ds.Solver(starts=8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        ds.paper_solver(starts=8),
        FEW.replace(parameterisation=ds.Projection()),
        FEW.replace(precision="float32", max_steps=200),
    ],
    ids=["paper", "projection", "float32"],
)
def test_other_methods_reach_the_toy_optimum(solver):
    assert ds.solve(toy(1200), solver).total_travel_time_h == pytest.approx(
        ds.solve(toy(1200), FEW).total_travel_time_h, rel=1e-5
    )


@pytest.mark.slow
def test_a_swapped_delay_gives_the_papers_table_5():
    """Table 5 of Gallo (2024) follows if the delay takes 75 s as the cycle: see docs/paper.md."""
    problem = replace(
        small(2000).unlimited(), delay=lambda f, s, green, _: ds.hcm_delay(f, s, green, 75.0)
    )
    assert 3600 * ds.solve(problem, FEW).total_travel_time_h == pytest.approx(536318, rel=2e-5)


@pytest.mark.slow
def test_a_swapped_objective_is_what_is_minimised():
    def objective(traffic):
        return traffic.total_travel_time + 100 * traffic.flow[0]

    solution = ds.solve(replace(toy(), objective=objective), FEW)
    # The charge empties the direct route, whose phase then gets the least share of the cycle.
    assert solution.measures.flow[0] == 0 and solution.plan.green_s[0] == pytest.approx(0.2 * 90)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["routes", "splits", "cycles"])
def test_a_frozen_part_stays_and_the_rest_moves(part):
    problem = small(1500, lost_time_s=2)
    start = ds.evaluate(problem, problem.plan([0.3, 0.4, 0.5, 0.6], 100), FEW)
    end = ds.solve(problem, FEW.replace(freeze=[part], initial_plans=[start.plan]))

    def parts(solution):
        plan = solution.plan
        return {
            "routes": solution.measures.flow,
            "splits": plan.green_s[::2] / (plan.cycle_s - 2 * 2),
            "cycles": plan.cycle_s,
        }

    assert end.converged and end.total_travel_time_h < start.total_travel_time_h
    assert [
        name for name, values in parts(end).items() if np.allclose(values, parts(start)[name])
    ] == [part]


def test_an_optimiser_may_keep_a_random_key():
    noisy = optax.chain(optax.add_noise(1e-3, 0.55, key=jax.random.key(0)), optax.adam(0.2))
    solution = ds.solve(toy(), ds.Solver(starts=32, max_steps=200, optimizer=noisy))
    assert 3600 * solution.objective_h == pytest.approx(TOY_BEST_S, rel=1e-3)


def test_a_freeze_without_a_plan_respects_the_limits():
    plan = ds.solve(toy(green_share=[0.6, 0.8]), FEW.replace(freeze=["splits"])).plan
    assert plan.green_s == pytest.approx([0.7 * 90, 0.3 * 90])  # The middle of the range.


def test_a_frozen_cycle_that_is_too_short_is_blamed_on_the_freeze():
    short = toy(cycle_s=30).plan()
    frozen = FEW.replace(freeze=["cycles"], initial_plans=[short])
    with pytest.raises(ds.InputError, match=r"solver.freeze keeps junction .* at a cycle of 30 s"):
        ds.solve(toy(cycle_s=[30, 120], min_green_s=20), frozen)


def test_single_junctions_take_their_own_bounds_and_locks():
    limits = {"1": {"green_s": [25, 45]}, "2": {"cycle_s": [50, 60], "green_share": [0.45, 0.5]}}
    plan = ds.solve(small(1500, junctions=limits), ds.Solver(starts=32)).plan
    # With no lost time, a cycle is the sum of its greens, and the shortest allowed is the best.
    np.testing.assert_allclose(plan.cycle_s[:2], [25 + 45, 50])
    np.testing.assert_allclose(plan.green_s[:2], [25, 45])
    assert 0.45 * 50 <= plan.green_s[2] <= 0.5 * 50


@pytest.mark.slow
def test_history_has_every_step_on_request():
    starts = ds.solve(toy(1200), FEW.replace(history=True)).starts
    _, step, objective_h, gap = starts.history[starts.history[:, 0] == 3].T
    assert step.tolist() == list(range(1, starts.steps[3] + 1))
    assert (objective_h[-1], gap[-1]) == pytest.approx(
        (starts.objective_h[3], starts.relative_gap[3])
    )
    assert objective_h[0] > objective_h[-1]
