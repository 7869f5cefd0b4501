"""A plan as an instrument takes it: masks for a micromirror device, and a table of moves."""

import re
import secrets
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.bases import hadamard_matrix
from ..core.errors import InputError, LimitError, check_integer
from ..core.orders import from_paley
from ..sampling.plans import Plan
from .atomic import atomic_path, check_output
from .table_output import save_table

MAX_MASKS, MAX_MASK_SIDE, MAX_PACKED_BYTES = 2**17, 4096, 2**32
_MASK_NAME = re.compile(r"row\d+_col\d+(_positive|_negative)?\.png")


def _for_each_pattern(plan: Plan) -> int:
    return plan.masks if plan.sign is None else 2


@dataclass(frozen=True)
class Masks:
    """A plan's distinct masks, numbered from 0. A pattern's negative follows its positive.

    Attributes:
        scale: Mirrors along each edge of a pixel.
        canvas: The device's width and height in mirrors. Those outside the pattern are off.
        offset: The pattern's left and top edge on the canvas. By default it is centred.
    """

    plan: Plan
    scale: int = 1
    canvas: tuple[int, int] | None = None
    offset: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        check_integer("mask_scale", self.scale, 1)
        if len(self) > MAX_MASKS or max(self.size) > MAX_MASK_SIDE:
            raise LimitError(
                f"the masks are past the limit of {MAX_MASKS:,} images of {MAX_MASK_SIDE} pixels a "
                "side; pass --no-masks or a smaller --mask-scale"
            )
        edge = self.scale * self.plan.side
        if min(self.corner) < 0 or (np.add(self.corner, edge) > self.size).any():
            raise InputError(
                f"a pattern of {edge} x {edge} mirrors at offset {self.corner} does not fit a "
                f"canvas of {self.size[0]} x {self.size[1]}"
            )

    @property
    def size(self) -> tuple[int, int]:
        return self.canvas or (self.scale * self.plan.side,) * 2

    @property
    def corner(self) -> tuple[int, int]:
        left, top = ((size - self.scale * self.plan.side) // 2 for size in self.size)
        return self.offset or (left, top)

    def __len__(self) -> int:
        return len(np.unique(self.plan.row * self.plan.side + self.plan.col)) * _for_each_pattern(
            self.plan
        )

    def __iter__(self) -> Iterator[tuple[str, Array]]:
        """Each mask's file name, and its `(height, width)` mirrors: true where light passes."""
        plan, (left, top) = self.plan, self.corner
        signs, digits = (
            (hadamard_matrix(plan.side) > 0).repeat(self.scale, 1),
            len(str(plan.side - 1)),
        )
        kinds = (
            {"_positive": True, "_negative": False} if _for_each_pattern(plan) == 2 else {"": True}
        )
        number, edge = from_paley(plan.order, plan.side), signs.shape[1]
        for pattern in np.unique(plan.row * plan.side + plan.col):
            row, col = divmod(pattern, plan.side)
            positive = signs[row][:, None] == signs[col]
            for ending, sign in kinds.items():
                mirrors = np.zeros(self.size[::-1], bool)
                mirrors[top : top + edge, left : left + edge] = positive == sign
                yield f"row{number[row]:0{digits}}_col{number[col]:0{digits}}{ending}.png", mirrors


def save_masks(folder: Path, masks: Masks) -> None:
    """One 1-bit PNG for each. The folder appears whole, and replaces only a folder of masks."""
    from PIL import Image

    if folder.exists() and not (
        folder.is_dir() and all(_MASK_NAME.fullmatch(path.name) for path in folder.iterdir())
    ):
        raise InputError(f"cannot write the masks: {folder} exists, and holds something else")
    partial = check_output(folder.resolve().with_name(f".{secrets.token_hex(4)}-masks"))
    partial.mkdir()
    try:
        for name, mirrors in masks:
            Image.fromarray(mirrors).save(partial / name)
        shutil.rmtree(folder.resolve(), ignore_errors=True)
        partial.replace(folder.resolve())
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def save_packed(path: Path, masks: Masks) -> None:
    """One uint8 array `(masks, height, width / 8)`, with the leftmost mirror in the highest bit."""
    shape = (len(masks), masks.size[1], -(-masks.size[0] // 8))
    if np.prod(shape) > MAX_PACKED_BYTES:
        raise LimitError(
            f"the packed masks {shape} are past the limit of {MAX_PACKED_BYTES:,} bytes"
        )
    with atomic_path(path) as partial, partial.open("wb") as stream:
        header = {"descr": "|u1", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        for _, mirrors in masks:
            stream.write(np.packbits(mirrors, axis=1).tobytes())


def save_moves(path: Path, plan: Plan, stage_zpd_um: float) -> None:
    """For each row of the plan, where the mirror stands and which mask is shown.

    The mirror moves by half the path difference, from `stage_zpd_um` at OPD index 0.
    """
    if (plan.opd_step_nm is None and plan.bands > 1) or not np.isfinite(stage_zpd_um):
        raise InputError("stage positions need an OPD step, and a finite --stage-zpd-um")
    mask = np.unique(plan.row * plan.side + plan.col, return_inverse=True)[1]
    mask = _for_each_pattern(plan) * mask + (0 if plan.sign is None else plan.sign < 0)
    stage = (stage_zpd_um + plan.opd * (plan.opd_step_nm or 0) / 2000).round(6)
    columns = {"stage_um": stage, "mask": mask} if plan.bands > 1 else {"mask": mask}
    save_table(path, columns | ({"negative_mask": mask + 1} if plan.masks == 2 else {}))
