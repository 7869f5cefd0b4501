"""What a worker does for each route. It calls the same functions as the command line."""

from contextlib import suppress
from dataclasses import fields
from typing import Any, NamedTuple

from spfti_torch.calibration.report import calibration_notes
from spfti_torch.core.errors import InputError, check_positive
from spfti_torch.core.geometry import MAX_ROWS
from spfti_torch.dyes.catalogue import named_dye
from spfti_torch.dyes.spectra import AUTO, Auto
from spfti_torch.formats.cubes.writing import encode_cube, formats_for
from spfti_torch.formats.own.checkpoints import NETWORKS
from spfti_torch.formats.own.instruments import load_instrument
from spfti_torch.formats.own.plans import load_plan
from spfti_torch.formats.spectra.reading import read_dyes
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.methods.aliasing import Zone
from spfti_torch.methods.options import Options
from spfti_torch.methods.table import DEFAULT_METHOD, check_installed, check_options, prepare
from spfti_torch.readings.conversion import Imported
from spfti_torch.readings.importing import load_measurements
from spfti_torch.readings.raw import Setup
from spfti_torch.readings.wedge import load_wedge_table
from spfti_torch.reconstruction import Reconstruction

from .catalogue import Catalogue
from .header import DIAGNOSTICS_HEADER, diagnostics
from .limits import Limits
from .settings import Settings
from .uploads import Form, Upload, opened
from .worker import Check


class Reply(NamedTuple):
    """A worker's HTTP response. `log` holds extra fields for the request's log line."""

    body: bytes
    media_type: str
    headers: dict[str, str]
    log: dict[str, Any]


class Job(NamedTuple):
    upload: Upload
    limits: Limits
    catalogue: Catalogue


def warm_up(check: Check) -> None:
    for method in NETWORKS:
        with suppress(InputError):  # A damaged network is refused when it is asked for.
            prepare(method)


def options_of(
    job: Job, settings: Settings, form: Form, check: Check
) -> tuple[str, dict[str, Any]]:
    """Return the method and its validated options for a request."""
    given = settings.model_dump()
    options = {field.name: given.get(field.name) for field in fields(Options)}
    method = settings.method or DEFAULT_METHOD
    if settings.model is not None:
        options["checkpoint"], info = job.catalogue.find(settings.model)
        method = settings.method or info.method
        if method != info.method:
            raise InputError(f"model {settings.model} is for method {info.method}, not {method}")
    seconds = job.limits.max_seconds
    if settings.max_seconds is not None:
        check_positive("max_seconds", settings.max_seconds)
        seconds = min(seconds, settings.max_seconds)
    dyes = [Auto(name) if AUTO.match(name) else named_dye(name) for name in settings.dyes]
    dyes += [
        dye for file in form.files.get("dyes", []) for dye in read_dyes(file.stream, file.name)
    ]
    # Sigma is applied when the file is read, since a table's is that of a raw reading.
    options |= {"sigma": None, "dyes": dyes or None, "max_seconds": seconds}
    options["error_map"] = settings.error_map or settings.content == "errors" or None
    if (settings.content or "").startswith("dye") and not dyes:
        raise InputError(f"content {settings.content} needs dyes: their names, their files or auto")
    options["wavelengths_nm"] = settings.shaping().wavelengths_nm
    saved = form.one("calibration")
    options["calibration"] = saved and load_instrument(saved.stream, saved.name)
    options["progress"] = lambda *_: check()
    check_options(method, options)
    check_installed(method)
    return method, options


def load_scan(form: Form, settings: Settings, limits: Limits) -> Imported:
    file, plan, wedge = form.one("file"), form.one("plan"), form.one("wavelength_table")
    if file is None:
        raise InputError("there is no file: send it as the body, or as the form field 'file'")
    return load_measurements(
        file.stream,
        Setup.among(settings.model_dump()),
        plan and load_plan(plan.stream, plan.name, min(limits.max_readings, MAX_ROWS)),
        file.name,
        limits.max_voxels,
        limits.max_readings,
        wedge and load_wedge_table(wedge.stream, wedge.name),
    )


def solve(
    scan: Acquisition, settings: Settings, method: str, options: dict[str, Any], check: Check
) -> Reconstruction:
    check()
    settings.shaping().bands(Zone(scan, check_options(method, options)).wavelengths_nm)
    return prepare(method, **options)(scan)


def log_of(result: Reconstruction) -> dict[str, Any]:
    return {"method": result.method, "solve_seconds": round(result.seconds, 4)}


def reconstruct(job: Job, check: Check) -> Reply:
    with opened(job.upload) as form:
        settings = Settings.parse(form.values)
        method, options = options_of(job, settings, form, check)
        imported = load_scan(form, settings, job.limits)
    result = solve(imported.acquisition, settings, method, options, check)
    imported.notes.extend(calibration_notes(result.diagnostics["calibration"]))
    formats = formats_for(content := settings.content or "cube")
    name = settings.format or next(iter(formats))
    headers = {
        DIAGNOSTICS_HEADER: diagnostics(result.summary() | {"notes": imported.notes}),
        "Content-Disposition": f'attachment; filename="{content}{formats[name].suffix}"',
    }
    body = encode_cube(result, name, settings.shaping(), content)
    return Reply(body, formats[name].media_type, headers, log_of(result))
