"""What to fit, and how."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Self

from jaxpomdp.assessment.models.gaussian_process import GaussianProcess
from jaxpomdp.assessment.models.state_space import NOISES
from jaxpomdp.assessment.priors import ADDITIONS, GivenPriors, ModelPriors, check_priors, chosen_priors, status_year
from jaxpomdp.assessment.series import Series
from jaxpomdp.ecology.growth import CURVES, Curve
from jaxpomdp.ecology.harvest import ORDERS
from jaxpomdp.errors import InputError, check_choice, check_count
from jaxpomdp.numerics import checks
from jaxpomdp.runs.settings import python_only

# A curve here is what makes a growth function from its parameters, such as the class `Ricker`.
GrowthModel = str | Callable[..., Any] | GaussianProcess
MODELS: dict[str, type[Curve] | GaussianProcess] = {
    **CURVES,
    "gp": GaussianProcess(),
    "gp-bold": GaussianProcess(),  # It differs from "gp" only in its priors.
    "gp-curve": GaussianProcess("beverton-holt"),
}
Timing = float | Mapping[str, float]  # Of every index, or by name.
DEFAULT_SIGMA_M = 0.1


@dataclasses.dataclass(frozen=True)
class FitSettings:
    """The options of a fit, checked. `jp.fit` documents the fields."""

    growth: GrowthModel = "beverton-holt"
    sigma_m: float = DEFAULT_SIGMA_M
    noise: str = "lognormal"
    order: str = "harvest-first"
    priors: GivenPriors | None = None
    chains: int = 4
    warmup: int = 400
    draws: int = 500
    seed: int = 0
    method: str = "fast"
    timing: Timing | None = None
    plain: bool = False

    @classmethod
    def of(cls, **options: Any) -> Self:
        """From a user's arguments, where None is the default."""
        for name in options:
            check_choice("option", name, cls.__dataclass_fields__)
        return cls(**{name: value for name, value in options.items() if value is not None})

    def __post_init__(self) -> None:
        if isinstance(self.growth, Curve):
            raise InputError(f"growth is a curve with set values; to fit it, pass jp.{type(self.growth).__name__}")
        if not (callable(self.growth) or isinstance(self.growth, GaussianProcess)):
            check_choice("growth", self.growth, MODELS)
        checks.non_negative("sigma_m", self.sigma_m)
        if self.sigma_m > 1:
            raise InputError(
                f"sigma_m is {self.sigma_m:g}; it is a share of the stock, at most 1 (0.1 for a 10% error)"
            )
        check_choice("noise", self.noise, NOISES)
        check_choice("order", self.order, ORDERS)
        check_choice("method", self.method, ("fast", "nuts", "map", "mle"))
        check_count("chains", self.chains, 1)
        check_count("warmup", self.warmup, 20)
        check_count("draws", self.draws, 10)
        check_count("seed", self.seed, 0)
        if self.seed >= 2**31:  # The sampler takes it as an int32.
            raise InputError(f"seed is {self.seed}; it must be below 2**31")
        check_priors(self.name, self.priors or {})
        if self.is_additive or self.name == "myers":
            for name in self.priors or {}:
                if status_year(name) or name in (ADDITIONS if self.is_additive else ("sigma_p", "density_power")):
                    raise InputError(
                        f"the prior for {name} needs a curve with a carrying capacity, and lognormal noise"
                    )
        for share in self.timing.values() if isinstance(self.timing, Mapping) else [self.timing or 0]:
            if not (isinstance(share, numbers.Real) and 0 <= float(share) <= 1):
                raise InputError(
                    f"timing is {share!r}; it is the share of the year gone, from 0 to 1 (0.5 for mid-year)"
                )

    @property
    def model(self) -> Callable[..., Any] | GaussianProcess:
        """The growth model, with a name looked up."""
        return MODELS[self.growth] if isinstance(self.growth, str) else self.growth

    @property
    def is_gp(self) -> bool:
        """Whether growth is a Gaussian process."""
        return isinstance(self.model, GaussianProcess)

    @property
    def is_sampled(self) -> bool:
        """Whether the fit has draws, and not one best value."""
        return self.method in ("fast", "nuts")

    @property
    def name(self) -> str:
        """The model's name; "custom" for a curve of the user's."""
        if isinstance(self.growth, str):
            return self.growth
        if self.is_gp:
            return "gp"
        for name, curve in CURVES.items():
            if curve is self.growth:
                return name
        return "custom"

    @property
    def is_additive(self) -> bool:
        """Whether the process noise is in the stock's units."""
        return self.is_gp or self.noise == "normal"

    @property
    def amounts(self) -> list[str]:
        """The parameters that are in the stock's units, in whichever model has them."""
        return ["K", "C", "length", "amplitude", *["sigma_g"] * self.is_additive]

    def recorded(self, has_indices: bool) -> dict[str, Any]:
        """For a settings file, whose priors are text in the data's units. Any other is only described."""

        def as_text(name: str, prior: Any) -> Any:
            if hasattr(prior, "arg_constraints"):  # A numpyro distribution.
                arguments = ", ".join(f"{key} {getattr(prior, key, '?')}" for key in prior.arg_constraints)
                return python_only(f"{type(prior).__name__}({arguments})")
            is_relative = not has_indices and not isinstance(prior, str) and name in self.amounts
            return python_only(f"{prior} times the largest biomass") if is_relative else prior

        priors = {name: as_text(name, prior) for name, prior in (self.priors or {}).items()}
        return vars(self) | {"growth": self.name if self.name in CURVES else self.growth, "priors": priors or None}

    def check_lognormal_curve(self, purpose: str) -> None:
        """Refuse a model whose draws are not curves with lognormal noise, which a simulated run can keep throughout."""
        if self.is_gp:
            raise InputError(
                "growth is a Gaussian process, whose draws are not single curves that a replicate could keep; "
                f"for {purpose}, fit a curve such as beverton-holt or pella-tomlinson"
            )
        if self.is_additive:
            raise InputError(f"noise is 'normal'; for {purpose} it must be lognormal or lognormal-median")

    def priors_for(self, series: Series, widening: float = 1.0) -> ModelPriors:
        """A prior or a fixed value for every parameter of this stock, in the fit's units."""
        given = self.priors or {}
        for name, prior in given.items():
            has_no_plain_unit = self.name == "custom" or (self.name == "myers" and name in ("r", "K"))
            is_any_unit = name == "sigma_g" or name in ADDITIONS or status_year(name)
            if isinstance(prior, str) and has_no_plain_unit and not series.indices and not is_any_unit:
                raise InputError(
                    f"the prior for {name} is text, in the data's units, which this curve cannot convert; from Python, "
                    "give a numpyro distribution for a stock in units of its largest biomass"
                )
        units = {} if series.indices else dict.fromkeys(self.amounts, series.scale)
        # The likelihood alone cannot tell the additions from each other.
        return chosen_priors(self.name, given, series, self.plain or self.method == "mle", units, widening)
