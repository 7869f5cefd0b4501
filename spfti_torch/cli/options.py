"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option


def _table(text: str, **more: Any) -> Any:
    return Option(help=f"Table: {text}", **more)


Bands = Annotated[int | None, _table("the cube's bands, or 1 for a plain image.")]
Side = Annotated[int | None, _table("the cube's side, in pixels.")]
PlanFile = Annotated[Path | None, _table("the plan that the readings follow.")]
Partial = Annotated[bool, Option("--partial", help="Table: take what is there of its plan.")]
Interferogram = Annotated[str | None, _table("real (default) | complex")]
Patterns = Annotated[str | None, _table("hadamard (default) | binary | alternate | split")]
Detector = Annotated[str | None, _table("balanced (default) | single-port")]
OpdStep = Annotated[float | None, _table("the OPD step, for a wavelength axis.")]
Dark = Annotated[float | None, _table("the detector's reading with no light.")]
Zpd = Annotated[
    str | None, _table("zero path difference, in the OPD column's unit.", metavar="NUMBER|auto")
]
Order = Annotated[
    str | None, Option(help="How the patterns are numbered: paley (default) | sylvester | sequency")
]
WavelengthTable = Annotated[
    Path | None, Option(help="A wedge's table of wavelength against fringes per mm.")
]
WedgeStep = Annotated[float | None, Option(help="A wedge's step, in place of --opd-step-nm.")]
Reference = Annotated[
    float | None, _table("the laser's wavelength, whose fringes in column reference give the OPD.")
]
Trigger = Annotated[str | None, Option(help="Trace: the column whose pulses start each mask.")]
TriggerEdge = Annotated[str | None, Option(help="Trace: rising (default) | falling | both")]
SamplesPerMask = Annotated[float | None, Option(help="Trace: in place of --trigger.")]
SettleSamples = Annotated[
    int | None, Option(help="Trace: skip this many of each mask (default: as the trace shows).")
]
Calibration = Annotated[Path | None, Option(help="Start from this file of spfti check --save.")]
Calibrate = Annotated[
    str | None, Option(help="auto (default) finds and mends the instrument's defects | off")
]
Defects = Annotated[
    list[str] | None,
    Option(
        help="typical, or any of zpd, phase, phase-ripple, inverted, position-nm, warp-nm, "
        "backlash-nm, field-tilt-nm, field-curve-nm, field-phase, drift, bleaching, "
        "colour-bleaching, dark, contrast, leak, blur, throughput, wander, wander-masks, lag, "
        "compression, clipping, flicker, spikes, lost-trigger, doubled-trigger, before-zpd, "
        "motion-px, jump-px, jump-time, motion-angle, deformation-px, as in typical,zpd=0.5."
    ),
]
RawPatterns = Annotated[str | None, Option(help="Raw: hadamard | binary | alternate | split")]
RawDetector = Annotated[str | None, Option(help="Raw: balanced | single-port")]
Photons = Annotated[float | None, Option(help="Raw: the count of all-on at OPD 0.")]
FrameRatio = Annotated[float | None, Option(help="Movie: the light of a frame (default 0.001).")]
Stops = Annotated[
    int | None, Option(help="Movie: the mirror's stops in a frame (default: what the dyes need).")
]
MapsOnly = Annotated[
    bool, Option("--maps-only", help="Movie: write the dye maps (.ome.tif or .npz), and no cube.")
]
IndexBase = Annotated[int | None, _table("row and col count from 0 (default) or 1.")]
Decimal = Annotated[str | None, _table("point | comma, where the numbers leave it open.")]
Column = Annotated[
    str | None, _table("the readings' column, by name or by number from 1; A,B for split masks.")
]
Sigma = Annotated[
    float | None, Option(help="The noise of a reading, in place of the file's or an estimate.")
]

Axes = Annotated[str | None, Option(help="Cube file: byx (bands first), yxb (bands last), ...")]
Variable = Annotated[str | None, Option(help="Cube file: the array, or the image from 1, to take.")]
Wavelengths = Annotated[
    tuple[float, float] | None,
    Option(metavar="FIRST LAST", help="Cube file: its evenly spaced wavelengths, in nm."),
]
Fit = Annotated[str, Option(help="Cube file: reach the side by bin | crop.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]

Checkpoint = Annotated[Path | None, Option(help="Networks: .onnx or .safetensors.")]
Dyes = Annotated[
    list[str] | None,
    Option(help="lowrank: map a dye by name or file; auto or auto:N finds them. Repeatable."),
]
ErrorMap = Annotated[
    Path | None, Option(help="lowrank: also write each voxel's standard error, as a cube.")
]
Figure = Annotated[
    Path | None, Option(help="Also draw the result with its diagnostics (.png .pdf .svg).")
]
KeptWavelengths = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="The light's range in nm. Only these bands are kept."),
]
PixelSize = Annotated[float | None, Option(help="A pixel's size in the sample.")]
Float32 = Annotated[
    bool, Option("--float32", help="Write single precision, as plain ImageJ needs.")
]
Interval = Annotated[
    float | None, Option(help="A movie's time from frame to frame (default: the plan's).")
]
