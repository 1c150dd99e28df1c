"""Small studies that give tidy rows, ready for `pandas.DataFrame`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diffsignal.core.errors import InputError
from diffsignal.core.rows import group_by
from diffsignal.network import Plan
from diffsignal.planning import Problem
from diffsignal.planning.evaluate import evaluate

Row = dict[str, Any]


def stress_test(
    problem: Problem,
    plan: Plan,
    *,
    scales: Iterable[float] = (1.0,),
    spread: float = 0.0,
    samples: int = 1,
    seed: int = 0,
) -> list[Row]:
    """A fixed plan under other demands: its hours, highest saturation and feasibility in each.

    Args:
        problem: The network, its usual demand, and the costs.
        plan: The timings, and perhaps the routes.
        scales: Factors on all of the demand. They share their random draws.
        spread: The coefficient of variation of a further lognormal factor, of mean 1, on each pair.
        samples: The rows for each scale.
        seed: The seed of the random draws.
    """
    problem.check_static("stress_test")
    if spread < 0 or samples < 1:
        raise InputError("spread must be zero or more, and samples 1 or more.")
    sigma = np.sqrt(np.log1p(spread**2))
    rows = []
    for scale in scales:
        random = np.random.default_rng(seed)
        for sample in range(samples):
            noise = random.lognormal(-(sigma**2) / 2, sigma, problem.network.n_pairs)
            result = evaluate(replace(problem, network=problem.network.scaled(scale * noise)), plan)
            names = "total_travel_time_h", "max_saturation", "feasible"
            figures = {name: getattr(result, name) for name in names}
            rows.append({"scale": scale, "sample": sample} | figures)
    return rows


def summarise(
    rows: Iterable[Row],
    *,
    by: Sequence[str] = (),
    value: str = "total_travel_time_h",
    confidence: float = 0.95,
) -> list[Row]:
    """The count, mean, spread and Student t interval (`low`, `high`) of a column.

    Args:
        rows: As from `sweep` or `stress_test`. Those without the value count as `missing`.
        by: There is one result for each combination of these columns.
        value: The column to summarise.
        confidence: The interval's confidence level, between 0 and 1.
    """
    from scipy.special import stdtrit

    groups = group_by(rows, lambda row: repr([row[key] for key in by]))
    summaries = []
    for group in groups.values():
        values = np.array([row[value] for row in group if row.get(value) is not None], float)
        count = len(values)
        mean, least, most = (float(f(values)) if count else np.nan for f in (np.mean, min, max))
        deviation = float(values.std(ddof=1)) if count > 1 else np.nan
        margin = float(stdtrit(count - 1, (1 + confidence) / 2)) * deviation / max(count, 1) ** 0.5
        summaries.append(
            {key: group[0][key] for key in by}
            | {"count": count, "missing": len(group) - count, "mean": mean, "std": deviation}
            | {"low": mean - margin, "high": mean + margin, "min": least, "max": most}
        )
    return summaries
