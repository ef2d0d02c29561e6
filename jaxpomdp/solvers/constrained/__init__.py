"""Maximising value under a limit on an expected cost, such as the time that a stock spends below a limit.

A policy π has the value V(π) = E Σ γᵗ·R and the cost C(π) = (1 − γ)·E Σ γᵗ·cost, which is an average over the years.
The problem is to maximise V subject to C ≤ c. With H = 1/(1 − γ), any *price* λ ≥ 0 gives a problem without a limit,
whose reward is R − λ·cost. Let U(λ) be a solver's upper bound for it.

**Upper.** Any policy with C ≤ c, even a random one, has

    V ≤ V + λ·H·(c − C) ≤ U(λ) + λ·H·c.

That holds for every price and every limit, so each price that is tried bounds the whole frontier. For an MDP, the least
such bound is the optimum of the constrained linear programme (Altman, 1999).

**Lower.** Each price also gives a policy. Its value and its cost are evaluated apart, each with a margin on the safe
side, and the best that meets the limit is returned. A POMDP's policy is then its finite-state controller: acting
greedily on the controller's vectors would keep V − λ·H·C, but not C.

The optimum may choose at random between two policies, and a quota cannot. The gap includes what that costs.

    trials      Proof: the bounds that one price gives.
    search      Heuristic: which prices to try, as in column generation (Walraven and Spaan, 2018).
    solutions   The results.
    api         `solve_constrained`.
"""
