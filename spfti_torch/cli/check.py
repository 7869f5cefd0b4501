"""`spfti check`."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..core.errors import InputError
from ..core.settings import settings_of
from ..readings.raw import Setup
from . import options
from .console import say, warn
from .help import with_flags


@with_flags(settings_of(Setup))
def command(
    source: Annotated[
        Path, Argument(metavar="ACQ", help="An acquisition, or a table of readings.")
    ],
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The figure: .png, .pdf or .svg (default ACQ-check.png)."),
    ] = None,
    save: Annotated[
        Path | None, Option(help="Write the calibration (.json), to reuse on dim scans.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    calibration: options.Calibration = None,
    sigma: options.Sigma = None,
    plan: options.PlanFile = None,
    wavelength_table: options.WavelengthTable = None,
    **flags: Any,
) -> None:
    """Say what is wrong with the instrument, and draw it."""
    given = flags | {"sigma": sigma}
    from ..calibration.driver import calibrate
    from ..calibration.figure import draw_findings
    from ..calibration.mask_order import order_warning
    from ..calibration.readout.figure import draw_image
    from ..calibration.report import sentences
    from ..core.atomic import check_output
    from ..core.ranking import ranked
    from ..display.plotting import figure_format, save_figure
    from ..formats.own.instruments import load_instrument, save_calibration
    from ..readings.importing import load_files

    figure, inputs = output or Path(f"{source.stem}-check.png"), (source, plan, wavelength_table)
    figure_format(figure, *inputs)
    if save is not None and check_output(save, *inputs).suffix.lower() != ".json":
        raise InputError(f"cannot write {save}: a calibration ends in .json")
    earlier = load_instrument(calibration) if calibration else None
    acquisition, notes = load_files(source, Setup.among(given), plan, wavelength_table)
    say(*notes)
    found = calibrate(acquisition, saved=earlier, always_fit=True)
    if save is not None:
        save_calibration(save, found.fitted(), found.report)
        say(f"wrote {save}")
    scrambled = order_warning(found.acquisition, acquisition.order)
    warnings = ranked([*found.warnings, *filter(None, [scrambled])])
    warn(warnings)
    if as_json:
        print(json.dumps({"calibration": found.report, "warnings": warnings}))
    else:
        print(*sentences(found.report), sep="\n")
    drawn = draw_image(acquisition, found.acquisition) if acquisition.shape[0] == 1 else None
    if found.findings is not None:
        drawn = draw_findings(found.findings, found.report, acquisition)
    if drawn is not None:
        save_figure(drawn, figure.with_suffix(""), [figure.suffix[1:]])
        say(f"wrote {figure}")
