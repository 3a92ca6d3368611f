"""Uplink DMRS channel estimation with location databases, in JAX.

The public API is what ``__all__`` lists; the modules below it are private.
"""

import lazy_loader

# Names load on first use, so that ``jaxcsi --help`` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
