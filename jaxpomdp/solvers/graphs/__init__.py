"""Policy graphs: controllers small enough to read, with their exact values.

A graph's node n takes the action aₙ, and on the observation z moves to the node `links[n, z]`. Nodes and states then
form a Markov chain P, and the graph's values solve the linear equations

    V[n](s) = R(s, aₙ) + γ Σ_s' T(aₙ, s, s') Σ_z O(aₙ, s', z)·V[links[n, z]](s').

With a lag, z is an observation of s and not of s'. The *occupancy* μ[n](s) is the discounted time spent in n and s, and
solves the transposed equations. So μ[n] is, but for its scale, the mean belief of a manager who is in the node n.

Every value that is reported comes from solving these equations for the graph that is returned. The steps that choose
the graph are heuristic, and cannot make its value wrong. Graphs change in size at every step, so all of this runs on
the host, in float64.

    model       A problem's operators, as SciPy's matrices.
    chain       A graph's Markov chain, its values and its occupancy.
    tidying     Dropping the nodes that cannot be reached, and merging those that are equivalent.
    extraction  The graph of a solution's controller, or of its alpha vectors.
    moves       Heuristic: small changes to a graph.
    search      Heuristic: the best graph of a given size.
    graph       `PolicyGraph`, the result.
    api         `policy_graph`.
"""
