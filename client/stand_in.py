"""Become the package of this file's name: valleyfill's if that is installed, or else our own."""

import os
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path

_places = [*sys.path, str(Path(__file__).parent / "valleyfill-client")]
_inits = (Path(place, __name__, "__init__.py") for place in _places)
_init = next(init for init in _inits if os.access(init, os.R_OK)).absolute()
__package__, __file__ = __name__, str(_init)
__path__ = __spec__.submodule_search_locations = [str(_init.parent)]
__spec__.loader = SourceFileLoader(__name__, __file__)
__spec__.loader.exec_module(sys.modules[__name__])
