"""Reading and writing files.

`stocks` reads tables of biomass and catch, `models` exchanges problems and policies with other solvers, `graphs`
draws policy graphs, and `saved` holds jaxpomdp's own formats. All use `files`; `tables` writes results as CSV and
JSON.

The command line imports `files` before JAX is configured, so neither that module nor this one may import JAX.
"""
