"""The node model against the example and the requirements of Tampère et al. (2011)."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffsignal.core.index import Index
from diffsignal.models.dynamic.node_model import crossing_flows

QUEUE, EXIT = (Index.of(part.ravel(), 4) for part in np.indices((4, 4)))


@jax.jit
def _flows(demand, capacity, supply):
    load = demand.sum(1) / capacity
    return crossing_flows(demand.ravel(), load, supply, QUEUE, EXIT).reshape(4, 4)


def flows(*arrays):
    """Of one node with four arms, by (queue, exit)."""
    with jax.enable_x64(True):
        return np.asarray(_flows(*(np.asarray(array, float) for array in arrays)))


def random_node(seed):
    """No turn is so small as to count as minor."""
    random = np.random.default_rng(seed)
    demand = random.uniform(100, 500, (4, 4)) * (random.random((4, 4)) < 0.7)
    demand[range(4), random.integers(0, 4, 4)] = 300
    return demand, demand.sum(1) * random.uniform(1, 3, 4), random.uniform(100, 1500, 4)


def test_the_papers_example():
    demand = np.array(
        [[0, 50, 150, 300], [100, 0, 300, 1600], [100, 100, 0, 600], [100, 800, 800, 0]]
    )
    capacity = [1000, 2000, 1000, 2000]
    accepted = flows(demand, capacity, capacity).sum(1) / demand.sum(1)
    assert accepted == pytest.approx([1, 0.68483, 1, 0.80569], abs=1e-5)


@settings(max_examples=200)
@given(st.integers(0, 10**6))
def test_the_requirements_hold_at_any_node(seed):
    demand, capacity, supply = random_node(seed)
    flow = flows(demand, capacity, supply)
    accepted, is_full = flow.sum(1) / demand.sum(1), flow.sum(0) > supply - 1e-6
    assert np.all(accepted <= 1 + 1e-9) and np.all(flow.sum(0) <= supply + 1e-6)
    assert flow == pytest.approx(accepted[:, None] * demand), "queues keep their order"
    level = flow.sum(1) / capacity
    for queue in np.flatnonzero(is_held := accepted < 1 - 1e-9):
        # It is held by a full exit, at which no other queue uses more of its capacity.
        exits = np.flatnonzero(is_full & (demand[queue] > 0))
        assert any(level[demand[:, j] > 0].max() < level[queue] + 1e-9 for j in exits)
    # The invariance principle: a queue that is held back gains nothing by sending its capacity.
    saturated = np.where(is_held, capacity / demand.sum(1), 1)[:, None] * demand
    assert flows(saturated, capacity, supply) == pytest.approx(flow)


def test_a_trace_of_traffic_blocks_no_road():
    demand = np.zeros((4, 4))
    demand[0, :2] = 1000, 1e-6
    flow = flows(demand, [2000] * 4, [2000, 0, 0, 0])
    assert flow[0, :2] == pytest.approx([1000, 0], abs=1e-3)
    demand[0, 1] = 0.99 * 1000 * 0.05 / 0.95  # With a kink at 5 %, gradients explode in gridlock.
    assert 0 < flows(demand, [2000] * 4, [2000, 0, 0, 0]).sum() < 1
    demand[0, 1] = 100
    assert flows(demand, [2000] * 4, [2000, 0, 0, 0]).sum() == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_derivatives_match_finite_differences(x64):
    weights = np.random.default_rng(0).normal(size=(4, 4))
    total = jax.jit(lambda *node: (weights * _flows(*node)).sum())
    gradient = jax.jit(jax.grad(total, (0, 1, 2)))
    for seed in range(30):
        node = random_node(seed)
        change = [part * np.random.default_rng(seed).normal(size=part.shape) for part in node]
        up, down = (
            total(*(x + h * d for x, d in zip(node, change, strict=True))) for h in (1e-6, -1e-6)
        )
        exact = sum(
            np.vdot(*pair) for pair in zip(jax.device_get(gradient(*node)), change, strict=True)
        )
        assert exact == pytest.approx(float(up - down) / 2e-6, rel=1e-5, abs=1e-3), seed
