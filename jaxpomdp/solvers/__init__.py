"""Solvers for MDPs and POMDPs. Every answer carries a proven bound.

The proofs are in exact arithmetic. Each bound is then widened by an allowance for the usual growth of rounding error.

Notation of the modules in this folder. The POMDP solvers, in its subfolders, each define their own.

    s, s', a, z   a state, the next state, an action, an observation
    r(s, a)       the reward
    P(s' | s, a)  the transition probability; P_a·v is the expectation of v(s') after action a, in each state
    γ             the discount; 1/(1 − γ) is the effective horizon
    v, v*, v_π    any values by state, the optimal values, and the values of the policy π
    Q             the Q-values of v: Q(s, a) = r(s, a) + γ·(P_a·v)(s)
    T, T_π        the Bellman operators: (Tv)(s) = max_a Q(s, a), and (T_π v)(s) = Q(s, π(s))
    d             the Bellman residual, Tv − v
    span x        max x − min x
    h, g          relative values and the gain (the long-run average reward); for these, T has γ = 1
    b, α          a belief, which is a distribution over states, and an alpha vector, whose value there is b·α
    ρ             the allowance for rounding in one backup (`numerics.linear.rounding_allowance`)
    τ             the width within which Q-values count as tied (`dynamic.tie_width`)

Where each bound is derived:

    A discounted MDP (MacQueen's bounds)      `dynamic._certify`
    An MDP with a horizon                     `induction`
    The long-run average (Odoni's bounds)     `average._certify`
    A post-decision (harvest) POMDP           `post_decision/`
    A nearly post-decision dense POMDP        `pomdp._widening`
    A small POMDP                             `small/`
    A large POMDP of mixed observability      `search/`
    Any other POMDP                           `general/`
    A POMDP, before its solver has compiled   `first_bounds`
    A limit on an expected cost               `constrained/`
    The value of a policy graph               `graphs/`

`api` checks the options and picks a solver. A solver is a pair of functions, `initialise` and a step, which
`stopping.Driver` repeats. One that grows, or runs on the host, yields answers instead, of which `anytime` keeps the
best. `gradients` attaches derivatives afterwards, and `solutions` holds the results.
"""
