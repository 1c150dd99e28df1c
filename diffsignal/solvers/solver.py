"""How to search."""

from typing import Any, Literal

from pydantic import InstanceOf, SkipValidation

from diffsignal.model.parameterisation import Softmax
from diffsignal.plan import Plan
from diffsignal.settings import SearchSettings
from diffsignal.solvers.descent import Gradient, Method
from diffsignal.solvers.optimisers import named, retiming


class Solver(SearchSettings):
    """The config's `solver` section, and the choices that only Python can make."""

    optimizer: Any = "default"
    """A name, or any Optax transformation."""
    parameterisation: Any = Softmax()
    gradient: SkipValidation[Gradient | None] = None
    """None differentiates exactly."""
    initial_plans: tuple[InstanceOf[Plan], ...] = ()
    """The first starts. `freeze` keeps the first plan's values, or else the base start's."""
    precision: Literal["float64", "float32"] = "float64"
    """Of the descent. The result is evaluated in float64 either way."""

    @property
    def method(self) -> Method:
        optimizer = self.optimizer
        if isinstance(optimizer, str):
            optimizer = named(optimizer, self.learning_rate)
        return Method(
            optimizer,
            self.parameterisation,
            self.gradient,
            self.history,
            optimizer is not retiming(),
        )
