"""What makes an animal change what it is doing? Simulate, fit and compare switching models."""

import lazy_loader as _lazy

# The stub beside this file lists the names, and each is imported when it is first used.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

__version__ = "0.2.0"
