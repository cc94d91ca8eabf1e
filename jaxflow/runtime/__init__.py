"""How our programs run in JAX. Nothing here knows of graphs.

Import each module by its name. This file imports none, so that `limits` can be had without JAX.
"""
