"""Whether torch is there. The light install of the service leaves it out."""

from importlib.util import find_spec

LACKS_TORCH = "needs torch, which this light install leaves out"


def has_torch() -> bool:
    return find_spec("torch") is not None
