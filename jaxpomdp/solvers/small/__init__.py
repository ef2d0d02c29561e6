"""The POMDP solver for small models with few hidden states. It runs on the host, so has nothing to compile.

The notation is that of `general`, whose compiling would take far longer than such a solve does.

    1. hull *     The upper bound: a graph of beliefs, with the best interpolation between them.
    2. lower *    A controller from point-based backups at those beliefs, and its value.
    3. solver     The loop over both bounds.

Modules with a star hold the proofs. `general.growth` uses the hull too, for large models whose blocks are small.
"""
