"""Certified harvest decisions from noisy surveys: MDP and POMDP solvers in JAX.

Each name is imported when it is first used, so `import jaxpomdp` is quick and loads neither
numpyro, pandas nor matplotlib. `__init__.pyi` lists the public names.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
