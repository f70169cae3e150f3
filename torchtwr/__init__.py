"""Two-way relay channels with physical-layer network coding, in PyTorch."""

import sys

import lazy_loader

from torchtwr._util.moved import MovedModules

__version__ = "0.2.0"

# The names of __init__.pyi are imported on first use, so that the command line starts without torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(MovedModules())
