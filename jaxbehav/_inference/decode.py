from .fit import decode as decode
