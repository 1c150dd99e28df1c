"""How to search."""

from typing import Any

from pydantic import InstanceOf

from diffsignal.config.settings import SearchSettings, check_optimizer
from diffsignal.models.static.model import Softmax
from diffsignal.models.static.projection import Projection
from diffsignal.network import DynamicPlan, Plan
from diffsignal.optim import Newton
from diffsignal.optim.method import Method, Optimiser
from diffsignal.optim.projected_gradient import FiniteDifferences, projected_gradient
from diffsignal.optim.with_optax import Optax, curvature_scaled
from diffsignal.planning.adapters import GradientOnControls, OnControls


class Solver(SearchSettings):
    """The config's `solver` section, and the choices that only Python can make."""

    optimizer: Any = "default"
    """A name, or any Optax transformation."""
    parameterisation: Any = Softmax()
    """From the optimiser's parameters, which may be any pytree, to route shares and timings."""
    gradient: Any = None
    """Gives a function's gradient at some controls. None differentiates exactly."""
    anticipate: bool = True
    """False steps as if human drivers kept their routes, though they then respond."""
    initial_plans: tuple[InstanceOf[Plan] | InstanceOf[DynamicPlan], ...] = ()
    """The first starts. `freeze` keeps the first plan's values, or else the base start's."""

    @property
    def method(self) -> Method:
        """These choices, as the optimiser takes them."""
        gradient = self.gradient and GradientOnControls(self.gradient)
        parameterisation = OnControls(self.parameterisation)
        return Method(self._optimiser(), parameterisation, gradient, self.history, self.anticipate)

    def _optimiser(self) -> Optimiser:
        chosen = self.optimizer
        if chosen == "default":
            return Newton()
        if isinstance(chosen, str):
            return Optax(check_optimizer(chosen), self.learning_rate)
        if chosen is curvature_scaled():
            return Newton()
        return chosen if isinstance(chosen, Newton) else Optax(chosen)

    @property
    def has_user_parts(self) -> bool:
        """Whether any part is a user's code, which may read variables that change."""
        is_named = isinstance(self.optimizer, str | Newton)
        return not (
            (is_named or self.optimizer in (curvature_scaled(), projected_gradient()))
            and type(self.parameterisation) in (Softmax, Projection)
            and type(self.gradient) in (type(None), FiniteDifferences)
        )

    @property
    def knows_offsets(self) -> bool:
        """Whether the parameterisation is sure to have a place for offsets."""
        return isinstance(self.parameterisation, Softmax | Projection)

    @property
    def freezes_greens(self) -> bool:
        """Whether both splits and cycles are frozen, so that no green can change."""
        return {"splits", "cycles"} <= set(self.freeze)

    @property
    def python_only(self) -> list[str]:
        """The choices that a config cannot hold."""
        choices = {
            "optimizer": not isinstance(self.optimizer, str),
            "parameterisation": self.parameterisation != Softmax(),
            "gradient": self.gradient is not None,
            "anticipate": not self.anticipate,
        }
        return [name for name, chosen in choices.items() if chosen]


def paper_solver(**settings: Any) -> Solver:
    """Section 4 of Gallo (2024), with any other `Solver` settings."""
    method = {
        "optimizer": projected_gradient(),
        "parameterisation": Projection(),
        "gradient": FiniteDifferences(),
        "restarts": 0,
    }
    return Solver(**method | settings)
