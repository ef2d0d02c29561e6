"""Drawings of policy graphs. `sketch` puts a graph into words, `svg` and `graphviz` set those out, and `api` writes."""
