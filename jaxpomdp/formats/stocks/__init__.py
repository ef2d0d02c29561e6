"""Stock tables, from CSV files, workbooks and DataFrames.

    source → sheets (rows of raw cells) → layouts (each stock's `records`) → stock (its rows of numbers) → reader

`headers`, `indices` and `roles` say which column is which. For each stock, `choices` picks an assessment and its
series, and `scale` compares their `units` to tell a biomass from a relative index. `cells` reads numbers and years as
people write them, and `values` checks them.
"""
