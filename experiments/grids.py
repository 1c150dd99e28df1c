"""Generated street grids, for benchmarks."""

import numpy as np

import diffsignal as ds


def grid(side, *, pairs, load, reach=None, seed=0):
    """A signalised grid of `side` x `side` nodes with `pairs` random trips of mean `load` veh/h.

    With `reach`, no trip goes more than that many blocks each way.
    """
    random = np.random.default_rng(seed)
    node = np.arange(side * side).reshape(side, side)
    ends = [(node[:, :-1], node[:, 1:]), (node[:-1], node[1:])]
    tail = np.concatenate([end.ravel() for a, b in ends for end in (a, b)])
    head = np.concatenate([end.ravel() for a, b in ends for end in (b, a)])
    phase = np.repeat([1, 2], len(tail) // 2)

    origin = random.integers(side, size=(2, 2 * pairs))
    if reach is None:
        destination = random.integers(side, size=origin.shape)
    else:
        destination = (origin + random.integers(-reach, reach + 1, origin.shape)).clip(0, side - 1)
    trips = dict.fromkeys(zip(node[*origin].tolist(), node[*destination].tolist(), strict=True))
    trips = [(a, b, load * random.uniform(0.5, 1.5)) for a, b in trips if a != b][:pairs]
    return ds.build_network(
        from_node=tail,
        to_node=head,
        free_time_s=random.uniform(18, 22, len(tail)),
        capacity=1800,
        demand=trips,
        signals=[(link + 1, head[link], phase[link], 1800) for link in range(len(tail))],
        coordinates={n: (n % side, n // side) for n in range(side * side)},
    )
