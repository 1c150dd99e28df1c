"""Delay and stops at a signal, for each vehicle. Flows are in veh/h and times in seconds."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from diffsignal.core.numerics import Array, array_module, safe_power, safe_sqrt

DelayFunction = Callable[[Array, Array, Array, Array], Array]
"""Elementwise (flow, saturation_flow, green_s, cycle_s) to seconds of delay for each vehicle."""

# Webster's steady state ends at capacity. From this saturation on, his curve follows its tangent.
_STEADY_UP_TO = 0.95
# Akcelik's overflow begins with a kink, on which no optimiser could converge. It is rounded over
# this much saturation on each side.
_ROUNDED_OVER = 0.02
# Some of the vehicles that join a queue only slow down.
_FULL_STOPS = 0.9
# A peak within the period lasts this long, as in the Highway Capacity Manual.
_PEAK_H = 0.25
# The manual's k of 0.1 for a lightly loaded phase with a usual passage time, over its 0.5.
_LEAST_RANDOMNESS = 0.2


class Headroom(NamedTuple):
    """Queues overflow only in busy cycles, in which detectors extend a green beyond its mean."""

    factor: Array
    """The capacity that a busy cycle can count on, over the mean capacity."""
    is_actuated: Array
    """1 for a lane group that extends its green, and otherwise 0."""

    def applied(self, saturation: Array, headway_h: Array) -> tuple[Array, Array]:
        """The arguments of an overflow formula. As in the manual, k falls with the saturation."""
        saturation = saturation / self.factor
        light = jnp.clip(2 - 2 * saturation, 0.0, 1.0)
        relief = self.is_actuated * (1 - _LEAST_RANDOMNESS) * light**2 * (3 - 2 * light)
        return saturation, headway_h / self.factor * (1 - relief)


def queued_share(saturation: Array, green_ratio: Array) -> Array:
    """The share of even arrivals that meets a queue. At X = 1 it has the derivative from above."""
    used = jnp.where(saturation < 1, saturation, 1.0) * green_ratio
    # An approach that is always green and saturated would divide 0 by 0.
    return (1 - green_ratio) / jnp.where(used < 1, 1 - used, 1.0)


def uniform_delay(saturation: Array, green_ratio: Array, cycle_s: ArrayLike) -> Array:
    """Delay under even arrivals: those who queue wait half of the red."""
    return 0.5 * cycle_s * (1 - green_ratio) * queued_share(saturation, green_ratio)


def time_dependent_delay(saturation: Array, randomness: Array, period_h: ArrayLike) -> Array:
    """The wait in a queue that is random below capacity and grows steadily above it.

    `randomness` is in hours: a multiple of the saturation, over the capacity.
    """
    root = safe_sqrt((saturation - 1) ** 2 + randomness / period_h)
    return 900 * period_h * (saturation - 1 + root)


class SignalDelay(eqx.Module):
    """The uniform delay, which all formulas share, plus one for randomness and overload."""

    @abstractmethod
    def overflow(
        self, saturation: Array, headway_h: Array, green_ratio: Array, cycle_s: Array
    ) -> Array:
        """Seconds above the uniform delay. `headway_h` is one over the capacity."""

    def uniform(self, saturation: Array, green_ratio: Array, cycle_s: Array) -> Array:
        """Seconds that each vehicle would wait if arrivals were even."""
        return uniform_delay(saturation, green_ratio, cycle_s)

    def __call__(
        self,
        flow: Array,
        saturation_flow: Array,
        green_s: Array,
        cycle_s: Array,
        progression: Array = None,
    ) -> Array:
        """Seconds for each vehicle. `progression` is a further factor on the uniform delay."""
        green_ratio = jnp.divide(green_s, cycle_s)
        return self.at_green_ratio(flow, saturation_flow, green_ratio, cycle_s, progression)

    def at_green_ratio(
        self,
        flow: Array,
        saturation_flow: Array,
        green_ratio: Array,
        cycle_s: Array,
        progression: Array = None,
        headroom: Headroom | None = None,
    ) -> Array:
        """The same for the green as a share of the cycle, which is what the model holds.

        With `headroom`, that is the mean green of a phase that may be extended.
        """
        headway_h = 1 / (green_ratio * saturation_flow)
        saturation = flow * headway_h
        uniform_s = self.uniform(saturation, green_ratio, cycle_s)
        if progression is not None:
            uniform_s = progression * uniform_s
        if headroom is not None:
            saturation, headway_h = headroom.applied(saturation, headway_h)
        return self._floored(uniform_s + self.overflow(saturation, headway_h, green_ratio, cycle_s))

    def _floored(self, delay_s: Array) -> Array:
        return delay_s


class HcmDelay(SignalDelay):
    """The control delay of the Highway Capacity Manual (2000). This is the default.

    For a cycle C, a green ratio u, a capacity c and a degree of saturation X, it is, in seconds,

        PF C (1 - u)^2 / (2 (1 - min(1, X) u))  +  900 T (X - 1 + sqrt((X - 1)^2 + 8 k I X / (c T)))

    Args:
        period_h: Hours for which the flow lasts, T.
        k: The incremental delay factor, which is 0.5 for fixed time.
        upstream_filtering: I, which is 1 at an isolated junction.
        progression_factor: PF, a factor on the uniform delay.
    """

    period_h: Array = 1.0
    k: Array = 0.5
    upstream_filtering: Array = 1.0
    progression_factor: Array = 1.0

    def uniform(self, saturation: Array, green_ratio: Array, cycle_s: Array) -> Array:
        return self.progression_factor * uniform_delay(saturation, green_ratio, cycle_s)

    def overflow(
        self, saturation: Array, headway_h: Array, green_ratio: Array, cycle_s: Array
    ) -> Array:
        randomness = 8 * self.k * self.upstream_filtering * saturation * headway_h
        return time_dependent_delay(saturation, randomness, self.period_h)


class WebsterDelay(SignalDelay):
    """The three-term formula of Webster (1958), continued along its tangent above X = 0.95.

    Args:
        correction: The factor on the third term. Zero gives the two-term formula.
    """

    correction: Array = 0.65

    def overflow(
        self, saturation: Array, headway_h: Array, green_ratio: Array, cycle_s: Array
    ) -> Array:
        headway_s = 3600 * headway_h

        def steady(x: Array) -> Array:
            # Webster divides by the flow. Here it is written as X times capacity, and cancels.
            fitted = (cycle_s * headway_s**2) ** (1 / 3) * safe_power(x, 4 / 3 + 5 * green_ratio)
            return x * headway_s / (2 * (1 - x)) - self.correction * fitted

        within = jnp.where(saturation < _STEADY_UP_TO, saturation, _STEADY_UP_TO)
        delay_s, beyond_s = jax.jvp(steady, (within,), (saturation - within,))
        return delay_s + beyond_s

    def _floored(self, delay_s: Array) -> Array:
        """The fitted term can outweigh the others where there is almost no red."""
        return jnp.where(delay_s < 0, 0.0, delay_s)


class AkcelikDelay(SignalDelay):
    """The formula of Akcelik (1981), in which no queue overflows below a threshold saturation.

    Args:
        period_h: Hours for which the flow lasts.
    """

    period_h: Array = 1.0

    def overflow(
        self, saturation: Array, headway_h: Array, green_ratio: Array, cycle_s: Array
    ) -> Array:
        served_each_cycle = cycle_s / (3600 * headway_h)
        above = saturation - jnp.minimum(0.67 + served_each_cycle / 600, 1.0)
        rounded = jnp.maximum(above + _ROUNDED_OVER, 0.0) ** 2 / (4 * _ROUNDED_OVER)
        excess = jnp.where(above < _ROUNDED_OVER, rounded, above)
        return time_dependent_delay(saturation, 12 * excess * headway_h, self.period_h)


DELAYS = {"hcm": HcmDelay, "webster": WebsterDelay, "akcelik": AkcelikDelay}


def hcm_delay(
    flow: ArrayLike,
    saturation_flow: ArrayLike,
    green_s: ArrayLike,
    cycle_s: ArrayLike,
    *,
    period_h: ArrayLike = 1.0,
    k: ArrayLike = 0.5,
    upstream_filtering: ArrayLike = 1.0,
    progression_factor: ArrayLike = 1.0,
) -> Array:
    """Seconds of delay for each vehicle, as a plain function. See `HcmDelay` for the keywords.

    Args:
        flow: veh/h.
        saturation_flow: veh/h of green.
        green_s: The effective green in each cycle.
        cycle_s: The cycle.
    """
    delay = HcmDelay(period_h, k, upstream_filtering, progression_factor)
    return delay(flow, saturation_flow, green_s, cycle_s)


def stop_rate(queued: Array, overflow_s: Array, saturation: Array, cycle_s: Array) -> Array:
    """Stops for each vehicle, by Akcelik (1981): one for the share that queues, and one for each
    cycle that is missed in the overflow delay.
    """
    # There is no overflow at low saturation, so the floor only avoids 0 / 0.
    return _FULL_STOPS * (queued + overflow_s / (jnp.maximum(saturation, 0.5) * cycle_s))


Arguments = tuple[Array, Array, Array, Array]


def peak_delay(delay: SignalDelay, mean: Arguments, slices: Arguments, **factors: Any) -> Array:
    """What uneven demand adds, since more vehicles meet the peaks than the lulls.

    `mean` holds the arguments of `at_green_ratio`, and `slices` a row for each part of the period.
    """
    if hasattr(delay, "period_h"):
        delay = replace(delay, period_h=jnp.minimum(delay.period_h, _PEAK_H))  # type: ignore[call-arg]
    weight = slices[0] + 1e-3
    delay_s: Callable[..., Array] = partial(delay.at_green_ratio, **factors)
    peaked_s = jnp.sum(weight * jax.vmap(delay_s)(*slices), 0)
    return peaked_s / weight.sum(0) - delay_s(*mean)


def spillback_delay(flow: Array, red_s: Array, storage: Array) -> Array:
    """Delay passed upstream: the part of each red for which the approach is full."""
    queue = flow * red_s / 3600
    full = queue > storage
    blocked = 1 - jnp.where(full, storage, 1.0) / jnp.where(full, queue, 1.0)
    return 0.5 * red_s * blocked**2


def gap_acceptance_factor(opposing_flow: Array, blocking_s: Array) -> Array:
    """The share of its capacity that a turn keeps against an opposing flow, by Siegloch (1973).

    `blocking_s` is the critical gap less half of the follow-up time.
    """
    return array_module(opposing_flow).exp(-opposing_flow / 3600 * blocking_s)


def gap_acceptance_ratio(flow_ratio: Array, opposing_flow: Array, blocking_s: Array) -> Array:
    """The green ratio u that just serves a turn, if all of the opposing flow passes in that green.

    That is where u `gap_acceptance_factor(opposing_flow / u)` equals `flow_ratio`. The solution is
    Lambert's function, for which this has the approximation of Winitzki (2003).
    """
    blocked = opposing_flow / 3600 * blocking_s + 1e-3 * flow_ratio
    growth = jnp.log(1 + blocked / flow_ratio)
    return blocked / (growth * (1 - jnp.log(1 + growth) / (2 + growth)))
