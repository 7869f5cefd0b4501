"""Exporting a plan to hardware: masks for a micromirror device, and a table of stage moves."""

import math
import re
import secrets
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.activity import doing
from ...core.arrays import Array
from ...core.atomic import atomic_path, check_output
from ...core.bases import hadamard_matrix
from ...core.errors import InputError, LimitError, check_integer
from ...core.orders import from_paley
from ...sampling.plans import Plan
from ..tables.writing import save_table

MAX_MASKS, MAX_MASK_SIDE, MAX_PACKED_BYTES = 2**17, 4096, 2**36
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
        row_bytes: The length of a packed row, if the device wants it padded at its end.
    """

    plan: Plan
    scale: int = 1
    canvas: tuple[int, int] | None = None
    offset: tuple[int, int] | None = None
    row_bytes: int | None = None

    def __post_init__(self) -> None:
        check_integer("mask_scale", self.scale, 1)
        if max(self.size) > MAX_MASK_SIDE:
            flag = "canvas" if self.canvas else "mask-scale"
            raise LimitError(
                f"masks of {self.size[0]} x {self.size[1]} mirrors are past the limit of "
                f"{MAX_MASK_SIDE} a side; pass a smaller --{flag}"
            )
        if not self.size[0] / 8 <= self.packed_shape[2] <= MAX_MASK_SIDE:
            raise InputError(
                f"--row-bytes must be from {-(-self.size[0] // 8)} to {MAX_MASK_SIDE} for rows of "
                f"{self.size[0]} mirrors, not {self.row_bytes}"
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

    @property
    def packed_shape(self) -> tuple[int, int, int]:
        width = -(-self.size[0] // 8) if self.row_bytes is None else self.row_bytes
        return len(self), self.size[1], width

    def __len__(self) -> int:
        return len(np.unique(self.plan.row * self.plan.side + self.plan.col)) * _for_each_pattern(
            self.plan
        )

    def __iter__(self) -> Iterator[tuple[str, Array]]:
        """Yield each mask's file name and bit-packed rows, with a set bit where light passes."""
        plan, (left, top) = self.plan, self.corner
        signs, digits = (
            (hadamard_matrix(plan.side) > 0).repeat(self.scale, 1),
            len(str(plan.side - 1)),
        )
        kinds = (
            {"_positive": True, "_negative": False} if _for_each_pattern(plan) == 2 else {"": True}
        )
        number, edge = from_paley(plan.order, plan.side), signs.shape[1]
        # A row of mirrors is dark, or shows one column of the matrix or its negative.
        lines = np.zeros((plan.side, 3, 8 * self.packed_shape[2]), bool)
        lines[:, 1:, left : left + edge] = np.stack([~signs, signs], axis=1)
        packed, kind = np.packbits(lines, axis=2), np.zeros(self.size[1], np.intp)
        for pattern in np.unique(plan.row * plan.side + plan.col):
            row, col = divmod(pattern, plan.side)
            for ending, sign in kinds.items():
                kind[top : top + edge] = 1 + (signs[row] == sign)
                mirrors = packed[col].take(kind, axis=0)
                yield f"row{number[row]:0{digits}}_col{number[col]:0{digits}}{ending}.png", mirrors


def check_folder(folder: Path, masks: Masks) -> None:
    """Raise unless `save_masks` can write these masks to `folder`."""
    if len(masks) > MAX_MASKS:
        raise LimitError(
            f"{len(masks):,} masks are past the limit of {MAX_MASKS:,} images in a folder; pass "
            "--no-masks. --packed can hold them all"
        )
    check_output(folder.resolve().with_name(".masks"))
    if folder.exists() and not (
        folder.is_dir() and all(_MASK_NAME.fullmatch(path.name) for path in folder.iterdir())
    ):
        raise InputError(f"cannot write the masks: {folder} exists, and holds something else")


@doing("writing the masks")
def save_masks(folder: Path, masks: Masks) -> None:
    """Write a folder with a 1-bit PNG for each mask, atomically. It replaces only a mask folder."""
    from PIL import Image

    check_folder(folder, masks)
    partial = folder.resolve().with_name(f".{secrets.token_hex(4)}-masks")
    partial.mkdir()
    try:
        for name, mirrors in masks:
            Image.fromarray(np.unpackbits(mirrors, 1, masks.size[0]) > 0).save(partial / name)
        shutil.rmtree(folder.resolve(), ignore_errors=True)
        partial.replace(folder.resolve())
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def check_packed(path: Path, masks: Masks) -> None:
    """Raise unless `save_packed` can write these masks to `path`."""
    size, free = math.prod(masks.packed_shape), shutil.disk_usage(check_output(path).parent).free
    if size > min(MAX_PACKED_BYTES, free):
        most = f"the limit of {MAX_PACKED_BYTES:,}" if size > MAX_PACKED_BYTES else "the free space"
        raise LimitError(f"the packed masks {masks.packed_shape} take {size:,} bytes, past {most}")


@doing("writing the masks")
def save_packed(path: Path, masks: Masks) -> None:
    """Write the masks as one uint8 `.npy` array `(masks, height, bytes)`, leftmost bit highest."""
    with atomic_path(path) as partial, partial.open("wb") as stream:
        header = {"descr": "|u1", "fortran_order": False, "shape": masks.packed_shape}
        np.lib.format.write_array_header_1_0(stream, header)
        for _, mirrors in masks:
            stream.write(mirrors.tobytes())


def save_moves(path: Path, plan: Plan, stage_zpd_um: float) -> None:
    """Write a table of the stage position and the mask number for each row of the plan.

    The mirror moves by half the path difference, from `stage_zpd_um` at OPD index 0.
    """
    if (plan.opd_step_nm is None and plan.bands > 1) or not np.isfinite(stage_zpd_um):
        raise InputError("stage positions need an OPD step, and a finite --stage-zpd-um")
    mask = np.unique(plan.row * plan.side + plan.col, return_inverse=True)[1]
    mask = _for_each_pattern(plan) * mask + (0 if plan.sign is None else plan.sign < 0)
    stage = (stage_zpd_um + plan.opd * (plan.opd_step_nm or 0) / 2000).round(6)
    columns = {"stage_um": stage, "mask": mask} if plan.bands > 1 else {"mask": mask}
    columns |= {} if plan.frame is None else {"frame": plan.frame}
    save_table(path, columns | ({"negative_mask": mask + 1} if plan.masks == 2 else {}))
