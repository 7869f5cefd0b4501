"""What one request may cost, and how many may be in the service at once."""

from dataclasses import dataclass

from spfti_torch.core.errors import LimitError, check_integer, check_positive
from spfti_torch.core.geometry import MAX_READINGS, MAX_VOXELS

MEBIBYTE = 2**20
# In memory a reading is three indices and a value of 8 bytes each, whatever its type in the file.
_BYTES_PER_READING = 32


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits of a service.

    Attributes:
        max_body_bytes: The size of a request's body.
        max_unpacked_bytes: The size of an acquisition's arrays, once unpacked.
        max_voxels: The size of a cube.
        max_seconds: A BPDN solve stops after this long, with its best feasible cube.
        grace_seconds: Any work that lasts this much longer than `max_seconds` is killed.
        stall_seconds: How long a client may send or read nothing in the middle of a body.
        workers: Requests that are worked on at once.
        queue: Further requests that may be uploading, waiting or downloading.
    """

    max_body_bytes: int = 256 * MEBIBYTE
    max_unpacked_bytes: int = 512 * MEBIBYTE
    max_voxels: int = MAX_VOXELS
    max_seconds: float = 120.0
    grace_seconds: float = 60.0
    stall_seconds: float = 30.0
    workers: int = 1
    queue: int = 16

    def __post_init__(self) -> None:
        for name in ("max_body_bytes", "max_unpacked_bytes", "max_voxels", "workers"):
            check_integer(name, getattr(self, name), 1)
        for name in ("max_seconds", "grace_seconds", "stall_seconds"):
            check_positive(name, getattr(self, name))
        check_integer("queue", self.queue, 0)
        if self.max_voxels > MAX_VOXELS:
            raise LimitError(f"max_voxels is past the library's own limit of {MAX_VOXELS:,}")

    @property
    def max_readings(self) -> int:
        return min(self.max_unpacked_bytes // _BYTES_PER_READING, MAX_READINGS)

    @property
    def places(self) -> int:
        return self.workers + self.queue
