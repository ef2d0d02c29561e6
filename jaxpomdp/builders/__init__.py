"""Problems made from functions or from other problems: `grid_mdp`, `lagged`, `mix` and `hidden_model`.

`jaxpomdp.problems` defines the notation, and the operators that these functions fill.
"""
