"""`Acquisition`: the readings of one sample, validated on construction."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError, LimitError, check_choice, check_integer, check_positive
from ..core.geometry import (
    INTERFEROGRAMS,
    MAX_READINGS,
    Shape,
    band_wavelengths,
    check_shape,
    opd_count,
)
from .masks import MASKS
from .model import Instrument

# Sums of squares of readings, and of their reciprocals, must stay inside float64.
_LARGEST = 1e100
# A recorded position may lie this many steps from its nominal OPD index.
MOST_POSITION_ERROR = 4.0
# The fields that say which slot a reading is of, and how it was taken.
ROW_FIELDS = ("opd", "row", "col", "probability", "position", "time", "sign")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Acquisition:
    """Readings of one sample. Construction checks every field and raises `InputError`.

    Attributes:
        shape: `(bands, side, side)` of the cube.
        opd: Signed OPD index of each reading, 0 at zero path difference.
        row, col: The Hadamard pattern of each reading. Slots may repeat.
        value: The readings.
        interferogram: `"real"` or `"complex"`.
        probability: The chance with which each reading's slot was drawn.
        sigma: Standard deviation of the noise: one number, or one per reading.
        opd_step_nm: The OPD step, which gives the cube its wavelength axis.
        position: The recorded OPD of each reading, in steps, where it is not exactly `opd`.
        time: When each reading was taken, in any unit. By default they are in time order.
        opd_origin: The place on the instrument's own OPD axis, in steps, that `opd` counts from.
        band_wavelengths_nm: The centre of each band, where the OPD step depends on the wavelength.
        patterns, detector: The instrument whose raw readings were converted into `value`.
        order: How that instrument numbers its patterns. `row` and `col` are in Paley order.
        level_removed: False if a single port's constant level is still in `value`, for
            calibration to remove.
        pairs: For split masks, both raw readings of each row as `(readings, 2)`, less the dark
            level. They are ignored if their difference no longer matches `value`.
        sign: For alternate masks, −1 where a row showed the negative of its pattern, and else 1.
        opd_count: The mirror positions of a full scan, where its plan had fewer than `n_opd`.
        monitor_level: The reference photodiode's reading to which all readings were scaled.
    """

    shape: Shape
    opd: Indices
    row: Indices
    col: Indices
    value: Array
    interferogram: str = "real"
    probability: Array | None = None
    sigma: float | Array | None = None
    opd_step_nm: float | None = None
    position: Array | None = None
    time: Array | None = None
    opd_origin: float = 0.0
    band_wavelengths_nm: Array | None = None
    patterns: str = "hadamard"
    detector: str = "balanced"
    order: str = "paley"
    level_removed: bool = True
    pairs: Array | None = None
    sign: Indices | None = None
    opd_count: int | None = None
    monitor_level: float | None = None

    def __post_init__(self) -> None:
        check_choice("interferogram", self.interferogram, INTERFEROGRAMS)
        self._set("shape", check_shape(self.shape))
        self._set("value", _values(self.value, self.interferogram))
        count, half, side = len(self), self.n_opd // 2, self.shape[1]
        self._set("opd", check_indices("opd", self.opd, count, -half, half))
        self._set("row", check_indices("row", self.row, count, 0, side - 1))
        self._set("col", check_indices("col", self.col, count, 0, side - 1))
        if self.probability is not None:
            chance = _column("probability", self.probability, count).astype(np.float64)
            valid = (chance > 1 / _LARGEST) & (chance <= 1)
            _require("probability", chance, valid, "above 0 and at most 1")
            self._set("probability", chance)
        if self.sigma is not None:
            self._set("sigma", _sigma(self.sigma, count))
        if self.opd_step_nm is not None:
            check_positive("opd_step_nm", self.opd_step_nm)
            self._set("opd_step_nm", float(self.opd_step_nm))
        self._check_instrument()

    def _check_instrument(self) -> None:
        if self.level_removed not in (True, False):
            raise InputError(f"level_removed must be true or false, not {self.level_removed!r:.40}")
        origin = _column("opd_origin", np.ravel(self.opd_origin), 1)
        self._set("opd_origin", float(origin[0]))
        self._set("opd_step_nm", self.instrument.opd_step_nm)
        if self.pairs is not None:
            pairs = _column("pairs", np.ravel(self.pairs), None, most=2)
            whole = np.shape(self.pairs) == (len(self), 2) and MASKS[self.patterns].count == 2
            _require("pairs", pairs, np.abs(pairs) <= _LARGEST, f"at most {_LARGEST:g} in size")
            self._set("pairs", pairs.astype(np.float64).reshape(-1, 2) if whole else None)
        self._set("sign", check_signs(self.sign, self.patterns, self.row + self.col))
        if self.opd_count is not None:
            check_integer("opd_count", self.opd_count, 1)
            short = self.n_opd // 2 < self.opd_count < self.n_opd
            self._set("opd_count", int(self.opd_count) if short else None)
        if self.monitor_level is not None:
            level = float(_column("monitor_level", np.ravel(self.monitor_level), 1)[0])
            self._set("monitor_level", level or None)
        if self.time is not None:
            time = _column("time", self.time, len(self)).astype(np.float64)
            _require("time", time, np.abs(time) <= _LARGEST, f"at most {_LARGEST:g} in size")
            self._set("time", time)
        if self.position is not None:
            position = _column("position", self.position, len(self)).astype(np.float64)
            near = np.abs(position - self.opd) <= MOST_POSITION_ERROR
            _require("position", position, near, f"within {MOST_POSITION_ERROR:g} steps of its opd")
            self._set("position", position)
        if self.interferogram == "complex" and not (self.position is None and self.level_removed):
            raise InputError("recorded positions and a constant level need a real interferogram")
        if self.band_wavelengths_nm is not None:
            name, bands = "band_wavelengths_nm", self.shape[0]
            centres = _column(name, self.band_wavelengths_nm, None).astype(np.float64)
            if len(centres) != bands or centres[-1] <= 0 or (np.diff(centres) >= 0).any():
                raise InputError(f"{name} must be {bands} wavelengths, from long to short")
            self._set(name, centres)

    def _set(self, name: str, value: object) -> None:
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        return f"Acquisition({len(self)} {self.interferogram} readings, shape={self.shape})"

    @property
    def instrument(self) -> Instrument:
        """The bench that took the readings, as far as it is known before `calibrate`."""
        names = ("opd_step_nm", "opd_origin", "order", "patterns", "detector")
        known = {name: getattr(self, name) for name in names}
        return Instrument(bands=self.shape[0], side=self.shape[1], **known)

    @property
    def n_opd(self) -> int:
        """The number of OPD samples in a full scan."""
        return opd_count(self.shape[0], self.interferogram)

    @property
    def ratio(self) -> float:
        """Readings as a share of the slots of a full scan."""
        return len(self) / ((self.opd_count or self.n_opd) * self.shape[1] ** 2)

    @property
    def wavelengths_nm(self) -> Array | None:
        """The centre of each band, where the OPD step is known."""
        if self.band_wavelengths_nm is not None or self.opd_step_nm is None:
            return self.band_wavelengths_nm
        return band_wavelengths(self.shape[0], self.interferogram, self.opd_step_nm)


def check_alike(first: Acquisition, second: Acquisition, both: str = "the passes") -> None:
    """Refuse readings from another grid or instrument, and name what differs."""
    for name in ("shape", "interferogram", "patterns", "detector", "opd_step_nm"):
        if (ours := getattr(first, name)) != (theirs := getattr(second, name)):
            raise InputError(f"{both} differ in {name}: {ours}, then {theirs}")
    if abs(first.opd_origin - second.opd_origin) > 1e-6:
        raise InputError(
            f"{both} differ in --zpd: {first.opd_origin:g} steps, then {second.opd_origin:g}. If "
            "the stage kept its zero, leave out --zpd"
        )


def check_signs(sign: object, patterns: str, pattern: Indices) -> Indices | None:
    """Validate and return the signs of alternate masks, else None. `pattern` is 0 for all-on."""
    if not MASKS[patterns].alternates:
        return None
    if sign is None:
        raise InputError(
            "patterns alternate needs the sign of each row: a column sign, or the plan"
        )
    signs = check_indices("sign", sign, len(pattern), -1, 1)
    _require("sign", signs, (signs > 0) | (signs * pattern < 0), "1 or -1, and 1 for all-on")
    return signs


def check_indices(name: str, data: object, count: int, low: int, high: int) -> Indices:
    """Return a copy of `data` as `count` integers from `low` to `high`, or refuse it."""
    column = _column(name, data, count)
    if column.dtype.kind == "f":
        _require(name, column, column == np.round(column), "a whole number")
    _require(name, column, (column >= low) & (column <= high), f"in the range {low} to {high}")
    return column.astype(np.int64)


def _require(name: str, column: Array, valid: Array, wanted: str) -> None:
    if not valid.all():
        first = int(np.argmin(valid))
        raise InputError(f"{name}[{first}] is {column[first]}; it must be {wanted}")


def _column(name: str, data: object, count: int | None, kinds: str = "iuf", most: int = 1) -> Array:
    column = np.asarray(data)
    if column.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must hold {wanted}, not {column.dtype}")
    if column.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {column.shape}")
    if count is not None and len(column) != count:
        raise InputError(f"{name} has length {len(column)}, but value has length {count}")
    if len(column) > most * MAX_READINGS:
        raise LimitError(f"{name} has {len(column):,} entries, past the limit of {MAX_READINGS:,}")
    _require(name, column, np.isfinite(column), "finite, not NaN or infinite")
    return column


def _values(data: object, interferogram: str) -> Array:
    value = _column("value", data, None, "iufc")
    if len(value) == 0:
        raise InputError("value is empty: an acquisition needs at least one reading")
    # The field decides the model, never the dtype: complex readings may all be real numbers.
    if interferogram == "complex":
        value = value.astype(np.complex128)
    else:
        if value.dtype.kind == "c":
            _require("value", value, value.imag == 0, "real when interferogram is 'real'")
        value = value.real.astype(np.float64)
    _require("value", value, np.abs(value) <= _LARGEST, f"at most {_LARGEST:g} in size")
    return value


def _sigma(data: object, count: int) -> float | Array:
    single = np.size(np.asarray(data)) == 1
    column = _column(
        "sigma", np.ravel(np.asarray(data)) if single else data, 1 if single else count
    )
    sigma = column.astype(np.float64)
    _require("sigma", sigma, (sigma >= 0) & (sigma <= _LARGEST), f"from 0 to {_LARGEST:g}")
    return float(sigma[0]) if single else sigma
