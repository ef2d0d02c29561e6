"""The POMDP solver for large models with fully observed variables: heuristic search, on the host.

The notation is that of `general`. The blocks are the values of the fully observed variables. That solver gives every
block the same number of nodes and works on all of them at once, which leaves a large model a handful each. A good
policy visits few blocks and needs hundreds of nodes in those, along paths that are dozens of years long. Finding them
is sequential and irregular work on sparse tables, so it is done with SciPy, and has nothing to compile.

Both bounds start from `first_bounds`, and are true after every step. Modules with a star hold the proofs.

    1. model *    Each block's sparse operators, and the relaxed observations that the upper bound uses.
    2. lower *    Point-based backups along simulated runs.
    3. upper *    A graph of beliefs, grown where the optimistic policy goes.
    4. solver     The loop over both bounds, and the policy.
"""
