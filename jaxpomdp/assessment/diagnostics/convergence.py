"""Whether a sampler's chains can be trusted."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

# Chains have converged if they meet all three. The manual and `Fit.converged` quote these figures.
MAX_R_HAT = 1.02
MIN_ESS = 200  # The effective sample size of each parameter.
MAX_DIVERGENT_SHARE = 0.002  # Of the iterations after warm-up.

NO_LIKELIHOOD = "the model gives these data no finite likelihood; check the curve and its priors"


class Diagnostics(NamedTuple):
    """Whether draws can be trusted.

    A single best fit has NaN for R-hat and effective sample size, and has converged if its gradient is zero.
    """

    converged: bool
    r_hat: dict[str, float]
    ess: dict[str, float]
    divergences: int

    @classmethod
    def of_chains(
        cls,
        names: Iterable[str],
        unconstrained: Float[ArrayLike, "chain draw parameter"],
        divergences: int = 0,
        iterations: int = 0,
    ) -> "Diagnostics":
        """Judge chains that had so many divergences in so many iterations, after warm-up."""
        with np.errstate(divide="ignore", invalid="ignore"):  # A stuck chain has no variance. NaN fails the tests.
            r_hat = split_gelman_rubin(unconstrained)
            ess = effective_sample_size(unconstrained)
        few_divergences = divergences <= MAX_DIVERGENT_SHARE * iterations
        names = list(names)
        return cls(
            converged=bool(few_divergences and (r_hat < MAX_R_HAT).all() and (ess >= MIN_ESS).all()),
            r_hat=dict(zip(names, r_hat.tolist(), strict=True)),
            ess=dict(zip(names, ess.tolist(), strict=True)),
            divergences=divergences,
        )

    def with_at_most(self, effective_points: float) -> "Diagnostics":
        """For draws that were chosen from weighted points, which no parameter's can be worth more than."""
        ess = {name: min(value, effective_points) for name, value in self.ess.items()}
        return self._replace(converged=self.converged and effective_points >= MIN_ESS, ess=ess)

    def with_derived(self, derived: dict[str, Float[np.ndarray, "chain draw"]]) -> "Diagnostics":
        """Also judging quantities that follow from the parameters."""
        if not derived:
            return self
        values = np.stack(list(derived.values()), axis=-1)
        own = self.of_chains(derived, values) if values.shape[1] > 1 else self.of_best_fit(derived, True)
        return Diagnostics(
            self.converged and own.converged, self.r_hat | own.r_hat, self.ess | own.ess, self.divergences
        )

    @classmethod
    def of_best_fit(cls, names: Iterable[str], converged: bool) -> "Diagnostics":
        """For a search, which has no chains."""
        undefined = dict.fromkeys(names, float("nan"))
        return cls(converged, r_hat=undefined, ess=undefined, divergences=0)
