"""The POMDP solver for any transition operator: a policy, a lower bound on its value, and an upper bound on the best.

Notation
--------
T(a, s, s'), O(a, s', z) and R(s, a) are the transition, observation and reward, γ is the discount, and b₀ is the start
belief. V* and Q* are the optimal value and action values. A step of time is called a year.

**Blocks.** The states are partitioned into *blocks*, such that the manager always knows which block the state is in.
Beliefs and alpha vectors are stored over one block only, and the axis `state` counts within it. A problem without such
structure has a single block; on a first reading, assume that, and ignore the axis `block`.

**Edges.** An *edge* e of an action a is an observation z that can follow a in one block, the edge's *source*. It leads
to one block, its *target*. With a single block, the edges are just the observations. The edges that leave a block
under an action are numbered by their *slot*, and Σ_e always runs over those.

**Posteriors** are not normalised. Each sums to the probability of its edge:

    τ(b, a, e)(s') = Σ_s b(s)·T(a, s, s')·O(a, s', z).

So τ is linear in b. Values are extended to such beliefs by scaling, Q*(λb, a) = λ·Q*(b, a) for λ ≥ 0.

**Roots.** b₀ need not lie in one block. The *roots* are the first beliefs that do, and V*(b₀) is a known increasing
function of their values (`views.Start`). With a single block, the one root is b₀, unless the problem has a *fully
observed variable*: a part of the state that is seen exactly from the start. Then each of its values gives a root.

**Corners** are the beliefs δ_s that are certain of one state.

**Nodes.** A *graph node* is a belief at which the upper bound keeps action values. A *controller node* is a state of
the policy, with an action and an alpha vector. Nodes fill arrays of a fixed size, and are worked on in *batches*.

**η** is the allowance for rounding in one backup (`views.View.allowance`).

Why the bounds hold
-------------------
Every upper bound follows from two facts:

    Q*(b, a) = b·R(·, a) + γ Σ_e max_a' Q*(τ(b, a, e), a')        (Bellman)
    Q*(b + c, a) ≤ Q*(b, a) + Q*(c, a)    for b, c ≥ 0            (subadditivity)

The second holds because Q*(·, a) is a maximum of linear functions, one for each policy: a manager who is told whether
the state came from b or from c can do no worse. Each upper bound cuts the posteriors into parts whose action values
are already bounded, and puts the sum of those bounds into the Bellman equation. They differ only in how they cut.

The lower bound is the value of an actual finite-state controller, less a bound on the error of evaluating it.

Anything marked **Heuristic** only chooses among options that are all valid: which beliefs to keep, which cut or
controller to try, or when to stop. A mistake there can cost time or widen the gap, but cannot make a bound false,
which is why such steps may use float32.

Reading order
-------------
Modules with a star hold the proofs.

     1. views *        The problem in terms of blocks and edges; the start's value from those of the roots.
     2. informed *     Upper bounds at the corners: QMDP, the fast informed bound and the tighter informed bound.
     3. sawtooth *     An upper bound at any belief, from those at the corners and the graph nodes.
     4. upper *        The belief graph, and why its stored bounds stay true as it changes.
     5. expansion      Which posteriors become graph nodes.
     6. evaluation *   Controllers, and a lower bound on their value.
     7. backups        Point-based backups, which propose a controller.
     8. sampling       Simulated runs, which propose beliefs to back up.
     9. lower          The search for a good controller.
    10. solver         The loop over both bounds, for an infinite horizon.
    11. horizon *      Both bounds, for a finite horizon.
    12. policy *       The policy that is returned, and why it earns the lower bound.
    13. structure *    Finding blocks, and why they reveal nothing that the manager does not know.
    14. blocks         The view's operations on sparse tables.
    15. growth         How both bounds go on, given a budget of time or memory.
"""
