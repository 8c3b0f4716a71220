"""jaxdg: a vectorised JAX Monte-Carlo engine for submodular bandits.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that importing
jaxdg neither loads JAX nor changes any of its settings.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
