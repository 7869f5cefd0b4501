"""Torch devices, by name."""

import torch

from ..core.errors import InputError


def find_device(name: str) -> torch.device:
    """The device, once a tensor has been there and back."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"device {name!r:.40} cannot be used: {cause:.160}") from None
    return device
