"""The search keeps its state on its devices, and compiles each program once."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import diamond, toy
from hypothesis import given
from hypothesis import strategies as st

import diffsignal as ds
from diffsignal.app import compilation_cache
from diffsignal.core import compilation, compiler_options
from diffsignal.network.routeset import RouteSet
from diffsignal.optim import batches
from diffsignal.planning.joint import JointProblem
from diffsignal.routing.layout import RouteLayout, Shape

SPY = """
import json, jax, diffsignal as ds
from diffsignal.optim import batches
used, fetched, advance, get = set(), [], batches.advance, jax.device_get
def spy(*arguments, device, effort):
    assert all(leaf.device == device for leaf in jax.tree.leaves(arguments[2].report))
    used.add(device)
    return advance(*arguments, device=device, effort=effort)
def counting(tree):
    fetched.extend(leaf.shape[:-1] for leaf in jax.tree.leaves(tree))
    return get(tree)
batches.advance, jax.device_get = spy, counting
batches.accelerator_room = lambda device: 3000  # As if each were a GPU that holds two starts.
problem = ds.Problem(ds.load_network("siouxfalls"), routes="efficient")
hours = ds.solve(problem, ds.Solver(starts=16, restarts=0)).starts.objective_h
print(json.dumps([hours.tolist(), len(used), [shape for shape in fetched if shape > (100,)]]))
"""


@pytest.mark.slow
def test_state_stays_on_each_of_several_devices(sioux_falls):
    settings = {
        "JAX_NUM_CPU_DEVICES": "3",
        "JAX_TRANSFER_GUARD": "disallow",
        "JAX_PLATFORMS": "cpu",
    }
    output = subprocess.check_output([sys.executable, "-c", SPY], env=os.environ | settings)
    hours, devices, large = json.loads(output)
    alone = ds.solve(sioux_falls, ds.Solver(starts=16, restarts=0)).starts.objective_h
    assert devices == 3 and hours == pytest.approx(alone, rel=1e-6)
    assert len(large) == 8, "the shares of each batch, once"


DEFAULT_DEVICE = """
import jax, diffsignal as ds
from diffsignal.core.compilation import compiled
from diffsignal.core.executors import run_all
from diffsignal.optim.batches import Batches
from diffsignal.planning.task import TrafficTask
task = TrafficTask.of(ds.Problem(ds.load_network("toy"), routes="all").model(), {})
in_worker = "int(next(iter(__import__('jax').numpy.ones(1).devices())).id)"
with jax.default_device(jax.devices()[1]):
    print(compiled()(lambda x: x + 1)(1.0).device.id)
    print(*(device.id for device in Batches(None, task, 8, False)._devices))
    print(*dict(run_all(eval, [in_worker], 2, None)).values())
"""


@pytest.mark.slow
def test_programs_batches_and_workers_keep_to_the_default_device():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", DEFAULT_DEVICE], env=settings)
    assert output.split() == [b"1"] * 3


def test_a_program_lets_go_of_executables_before_linux_runs_out_of_memory_maps():
    traced_sizes = []
    program = compilation.compiled()(lambda x: traced_sizes.append(len(x)))
    for size in [*range(30), 29, 0]:
        program(np.zeros(size))
    assert traced_sizes == [*range(30), 0]


def test_an_option_that_xla_lacks_is_left_out_and_the_others_stay(monkeypatch):
    known, tried = {"xla_backend_optimization_level": 0}, []
    compile_with = jax.stages.Lowered.compile

    def spy(lowered, options):
        tried.append(options)
        return compile_with(lowered, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", spy)
    monkeypatch.setitem(compiler_options._CPU_OPTIONS, "none", known | {"xla_long_gone": True})
    assert compilation.compiled()(lambda x: x + 1)(1.0) == 2 and tried[1:] == [known]


def test_nothing_is_kept_if_jaxs_cache_is_switched_off():
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert compilation_cache.enable() is None
    finally:
        jax.config.update("jax_enable_compilation_cache", before)


@pytest.mark.slow
def test_a_start_does_not_depend_on_the_others_in_its_batch():
    problem = ds.Problem(diamond(1, 2.0), routes="all")
    plans = [problem.plan(share, 40) for share in np.linspace(0.2, 0.8, 32)]
    forwards, backwards = (
        ds.solve(problem, ds.Solver(starts=32, initial_plans=ordered)).starts
        for ordered in (plans, plans[::-1])
    )
    assert np.ptp(forwards.steps) > 0
    np.testing.assert_array_equal(forwards.steps, backwards.steps[::-1])
    np.testing.assert_array_equal(forwards.objective_h, backwards.objective_h[::-1])


@given(st.integers(1, 10**7), st.integers(1, 10**5), st.floats(1e5, 1e9), st.integers(1, 8))
def test_a_batch_fills_an_accelerator_but_fits_its_memory(size, n_starts, room, n_devices):
    batch = batches.batch_size(size, n_starts, room, n_devices)
    assert batch == 1 or (batch * size <= room and batch * n_devices < 2 * n_starts)
    assert batch * n_devices >= n_starts or 2 * batch * size > room or batch >= 16_384


def test_the_switches_of_xlas_backend_reach_the_packages_programs_and_no_others():
    lowered = jax.jit(lambda x: (x + 1) * x).lower(np.zeros(100, np.float32))
    ours, users = compiler_options.compile_for("cpu", "some", lowered), lowered.compile()
    # An executable carries the options that it was compiled with.
    kept = [program.runtime_executable().serialize() for program in (ours, users)]
    assert [b"xla_cpu_disable_loop_unrolling" in content for content in kept] == [True, False]


def test_a_second_solve_of_one_shape_compiles_nothing(compilations):
    ds.solve(ds.Problem(diamond(1)), ds.Solver(starts=8))
    compilations.clear()
    ds.solve(ds.Problem(diamond(2), ds.SignalLimits(period_h=0.5)), ds.Solver(starts=8, seed=1))
    assert compilations == []


@pytest.mark.slow
def test_a_float32_descent_is_costed_in_float64():
    solution = ds.solve(toy(1200), ds.Solver(starts=8, precision="float32"))
    assert solution.objective_h == ds.evaluate(toy(1200), solution.plan).objective_h
    # The optimum of the model in plain NumPy, by SciPy's scalar search over the route share at a
    # split of 0.8. The paper's Table 2 has 138,782 s, on a grid of 0.01.
    assert 3600 * solution.objective_h == pytest.approx(138_779, abs=2) and solution.converged


def test_pairs_with_one_choice_merge_and_padding_is_spread(x64):
    network = diamond(0)
    network = network.scaled(np.array([100.0, 300.0]) / network.demand.volume)
    choice = JointProblem.of(ds.Problem(network)).route_choice()
    routes = RouteSet.of([0, 0, 1, 1], [[0, 2], [0, 3], [1, 2], [1, 3]])
    layout = RouteLayout(choice, routes, np.array([1.0, 0, 1, 0]), merge=True)
    shape, shares = Shape(16, 9, 8, 64), np.array([[1.0, 0, 0.5, 0.5]])
    assert layout.shape.routes == 2  # Both pairs choose between arcs 2 and 3.
    for skip in (False, True):
        loading = layout.preloaded(shape, skip_padding=skip)
        flows = loading.flows(layout.packed(shares, shape)[0])
        assert flows.tolist() == pytest.approx([100, 300, 100 + 300 / 2, 300 / 2, 0, 0])
    differences = loading.differences
    entries = differences.entry_difference, differences.entry_arc
    for index in (loading.pair, differences.of_route, *entries):
        # A loose ceiling, which fails if the padding all points at one element.
        assert np.bincount(index.target).max() <= len(index.target) / 4


def test_a_kept_program_is_loaded_untraced_unless_it_is_stale_or_damaged(tmp_path, monkeypatch):
    traces = []

    def double(values):
        traces.append(1)
        return {"doubled": 2 * values}

    def run():
        compilation._environment.cache_clear()
        with compilation.kept_in(tmp_path):
            assert compilation.compiled()(double)(np.arange(3))["doubled"].tolist() == [0, 2, 4]
        return len(traces)

    # The count of traces rises by one whenever the kept program cannot be used.
    assert [run(), run()] == [1, 1]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [run(), run()] == [2, 2]
    for count, name in enumerate(["SOURCE_DIGEST", "jax.__version__"], 3):
        monkeypatch.setattr(f"diffsignal.core.compilation.{name}", "another")
        assert run() == count
    compilation._environment.cache_clear()


def test_nothing_is_kept_of_a_users_function(tmp_path):
    plan = ds.solve(toy(), ds.Solver(starts=8)).plan
    with compilation.kept_in(tmp_path):
        ds.evaluate(replace(toy(), objective=lambda traffic: 1.5 * traffic.total_travel_time), plan)
        ds.evaluate(replace(toy(), delay=ds.hcm_delay), plan)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_default_solve_needs_no_optax(tmp_path):
    script = "import sys, diffsignal.cli as c; print(c.main(), 'optax' in sys.modules)"
    line = [sys.executable, "-c", script, "train", "--config", "toy.yaml", "solver.starts=8"]
    assert subprocess.check_output(line, cwd=tmp_path, text=True).endswith("0 False\n")


def test_help_and_a_wrong_config_need_no_jax():
    script = "import sys, diffsignal.cli as c; c.main(); print('jax' in sys.modules)"
    line = [sys.executable, "-c", script, "train", "--config", "toy.yaml", "solver.stats=1"]
    result = subprocess.run(line, capture_output=True, text=True)
    assert result.stdout == "False\n" and "Did you mean 'starts'" in result.stderr
