"""Torch devices, by name."""

import torch

from ..core.errors import InputError


def find_device(name: str, double: bool = False) -> torch.device:
    """Return the named device after testing it. With `double`, it must support float64."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"device {name!r:.40} cannot be used: {cause:.160}") from None
    try:
        if double:
            torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        raise InputError(
            f"device {name} has no float64, which BPDN's certificate needs; use --device cpu"
        ) from None
    return device
