"""Stock tables, from CSV files, workbooks and DataFrames.

    source → sheets (rows of raw cells) → layouts (each stock's `records`) → stock (its rows of numbers) → reader

Each row and each column of numbers is either used or named as unused. A column becomes a catch or an index only on
positive evidence, and where a guess would change the quota, the reader stops and names the option that settles it.

`roles` says which column is which from the headings, through `headers`, `indices` and `companions`. Then, for each
stock, the numbers have their say: `choices` picks an assessment and its series, `catches` finds the whole catch,
`surveys` gives the indices with their errors, and `scale` compares `units` to tell a biomass from an index. `cells`
reads numbers and years as people write them, and `values` and `years` check them.
"""
