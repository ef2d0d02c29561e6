"""The MDP and POMDP pytrees, their transition and observation operators, and their grids.

In a Markov decision process (MDP), each year the manager sees the state s, takes an action a and earns a reward, and
the system moves to a next state s'. In a partially observed one (POMDP), the manager sees only an observation z of s',
and acts on a *belief* b: a distribution over the states. The whole package uses this notation:

    T(a, s, s')   `transition[a, s, s']`    The probability of s', after the action a in the state s.
    O(a, s', z)   `observation[a, s', z]`   The probability of z, when the action a has led to s'.
    R(s, a)       `reward[s, a]`            The reward for the action a in the state s, to be maximised.
    γ             `discount`                The weight of next year's reward against this year's.

S, A and Z are the numbers of states, actions and observations. A policy's value is the expectation of Σₜ γᵗ·R(sₜ, aₜ),
from t = 0, and 1/(1 − γ) is the *effective horizon*.

T and O are *operators*. They read as arrays, but store only what their structure needs, and solvers use them through a
few products:

    operators.py      The interface to T, and `Dense`, which stores it all.
    two_stage.py      `PostDecision` and `Interpolated`, for harvests.
    hidden.py         `BlockDiagonal`, for a model that is fixed and unknown.
    sparse.py         `Sparse`, for states that lead to few others.
    mixture.py        `Mixture`, a weighted average of models.
    lagged.py         `Lagged`, for a state that is seen late.
    observations.py   O.

Two options of a POMDP leave the operators as they are, and narrow the manager's choice:

- With an `observation_lag` of 1, z is an observation of the state s in which the action was taken, and comes after it.
- `change_limits` (see limits.py) say which actions may follow the last one.
"""
