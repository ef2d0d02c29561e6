"""The fast POMDP solver, for post-decision transitions and observations that ignore the action.

It returns a policy, a lower bound on that policy's value, and an upper bound on every policy's.

## Notation

In state s (the stock), action a (the quota) earns the reward R(s, a) and leaves the *post-decision
state* (the escapement)

    e(s, a) = max(s − a·stride, 0),

where `stride` is the number of states between successive quotas.

Next year's state s' is then drawn with probability G(e, s'), and an observation z of it (the
survey) with probability O(s', z). Each year is discounted by γ < 1, and 1/(1 − γ) is the
*effective horizon*. The action affects the future only through e, which both bounds exploit.

A belief is a vector of non-negative masses, and need not sum to one; |b| is its sum. Beliefs over
states are written b, beliefs over post-decision states q, and δ_e is the point mass at e. One year
of the belief filter is two linear maps:

    shift_a(b)(e) = Σ_{s: e(s, a) = e} b(s)       act: b moves down, and what passes zero stays at zero
    b_z(s') = Σ_e q(e)·G(e, s')·O(s', z)          grow and observe: the *posterior* of q, given z

Posteriors are left unnormalised, so |b_z| is the probability of z, and Σ_z |b_z| = |q|.

W(q) is the optimal value of a post-decision belief, counted from next year's reward on. It solves
the Bellman equation, and gives the optimal value V of the start belief b₀:

    W(q) = Σ_z max_a [b_z·R(·, a) + γ·W(shift_a(b_z))],
    V(b₀) = max_a [b₀·R(·, a) + γ·W(shift_a(b₀))].

The beliefs shift_a(b₀), one for each first action, are the *roots*.

## Five generalisations

They leave the notation as it is, and the first four combine freely.

- **Interpolated escapements.** On any other grid, e(s, a) lies between two points, and v(e(s, a))
  is the weighted mean of their values. shift_a is still linear, though no longer a shift.
- **Hidden models.** A state is a model and a stock. Neither e nor G changes the model.
- **A lag.** The action comes before z, so the maximum in W moves outside the sum over z. The first
  year then has a survey too: V(b₀) = max_a Σ_z [b_z·R(·, a) + γ·W(shift_a(b_z))], with b_z = b₀·O(·, z).
- **Limits on change.** W depends on a *regime* too, which says which actions are allowed.
- **A choice of surveys.** An action also pays for next year's survey, and W is a maximum over those.

## The two bounds

**Lower.** No policy beats the optimum, so it is enough to evaluate one. The solver builds a
finite-state controller, solves the linear equations for its value, and subtracts
residual/(1 − γ) for what that solve left undone.

**Upper.** W is convex, so splitting a posterior into components and telling the manager which one
is true can only raise it. The components come from a fixed finite set (point masses, and narrow
bell-shaped *bumps*), so the better informed manager faces a finite MDP. The solver solves that
*relaxed MDP*, and adds residual/(1 − γ). Bumps need shifts and a single regime; without those, the
components are point masses alone.

The lower bound's *nodes* are the controller's memory states, and the upper bound's are the relaxed
MDP's states. The two are unrelated.

Each residual is widened by `rounding_allowance`, which covers the usual growth of rounding error
in the working precision with room to spare, though not its worst case.

## Reading order

A module or step marked *heuristic* only chooses among controllers, or among relaxed MDPs, all of
which give true bounds. It can change the gap and the time taken, but not whether the bounds hold.

    model          The notation above, as arrays.
    regimes        What limits on change need remembered.
    choice         Proof: the upper bound allows for a choice of surveys.

    controller     Proof: a controller's value, and the margin that makes it a lower bound.
    policy         Proof: acting greedily on the controller's vectors earns at least as much.
    lower          One round: choose a controller (heuristic), then certify it.
    backups        Heuristic: each node's actions and links.
    belief_points  Heuristic: the beliefs that the controller's nodes stand for.
    search         The best action for each of many beliefs.

    bumps          Proof: bumps shift onto bumps, and a decomposition leaves a non-negative remainder.
    relaxation     Proof: the relaxed MDP's optimum lies above W.
    upper          Proof: any approximate solution of that MDP, plus its margin, is an upper bound.
    refinement     Heuristic: which posteriors to decompose into bumps.
    lookahead      Proof: the models' own bounds give one for the start belief.
    informed       Proof: the same with point masses alone, in every regime.

    sampling       Heuristic: a first sample of beliefs, from which both bounds start.
    solver         The loop over rounds, and when each bound stops.

    profiles       Proof: bumps of any shape, with weights from a linear program.
    tightening     The relaxed MDP again, with no limit on its nodes or its profiles.
    growth         Heuristic: how both bounds go on, given a budget of time or memory.
"""
