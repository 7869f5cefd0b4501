"""The data sent to the web page: its controls, its examples, and results to display."""

import io
import json
import secrets
from typing import Any

import numpy as np

from spfti_torch.calibration.report import sentences
from spfti_torch.core.arrays import Array
from spfti_torch.core.geometry import REFERENCE_OPD_STEP_NM
from spfti_torch.display.colours import dye_colours, true_colour, undetected
from spfti_torch.display.wording import describe_dye
from spfti_torch.dyes.catalogue import catalogue as known_dyes
from spfti_torch.formats.cubes.contents import Stored
from spfti_torch.formats.cubes.provenance import wavelength_list
from spfti_torch.formats.cubes.writing import CUBE_FORMATS, DYE_FORMATS
from spfti_torch.formats.own.acquisitions import encode_acquisition
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.instrument.movie import Movie
from spfti_torch.methods.table import DEFAULT_METHOD, METHODS, is_installed
from spfti_torch.readings.raw import Setup
from spfti_torch.reconstruction import Reconstruction

from .catalogue import Catalogue
from .filming import film, uploaded_movie
from .jobs import Job, Reply, load_scan, log_of, options_of, solve
from .limits import Limits
from .settings import Settings
from .uploads import opened
from .worker import Check

# Each example's title, and its arguments of `simulate`.
EXAMPLES: dict[str, tuple[str, dict[str, Any]]] = {
    "cells-10": ("cells, 10% of the light", {"ratio": 0.1, "density": "designed"}),
    "cells-2": ("cells, 2%", {"ratio": 0.02, "density": "designed"}),
    "real-instrument": (
        "a real instrument's defects, simulated, 5%",
        {"ratio": 0.05, "density": "designed", "defects": "typical"},
    ),
}
# The page's download formats. The first is the default, and stores the wavelengths.
_DOWNLOADS = {
    "ome-tiff": "cube, OME-TIFF",
    "hdf5": "cube, dyes and errors, HDF5",
    "mat": "cube, dyes and errors, MATLAB",
    "envi": "cube, ENVI",
    "npy": "cube with no wavelengths, npy",
    "png": "true-colour picture, PNG",
}
_MOST_CELLS = 128


def page_setup(limits: Limits, catalogue: Catalogue) -> dict[str, Any]:
    controls = []
    for name, field in Settings.model_fields.items():
        extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
        group = "table" if name in Setup.__annotations__ and name != "sigma" else "options"
        values = ["true"] if name in ("nonnegative", "partial") else extra.get("enum")
        about = {"label": field.title, "help": field.description, "values": values}
        controls += [{"name": name, "group": group, **about}] if field.title else []
    users = {
        option: [name for name, method in METHODS.items() if option in method.options]
        for method in METHODS.values()
        for option in method.options
    }
    models = [model for model in catalogue.listing().models if not model.shipped]
    return {
        "methods": [name for name in reversed(METHODS) if is_installed(name)],
        "default": DEFAULT_METHOD,
        "models": [{"name": model.name, "method": model.method} for model in models],
        "dyes": sorted((dye.name for dye in known_dyes().values()), key=str.casefold),
        "fields": controls,
        "only_for": users,
        "formats": {name: (title, CUBE_FORMATS[name].suffix) for name, title in _DOWNLOADS.items()},
        "examples": [{"name": name, "title": title} for name, (title, _) in EXAMPLES.items()],
        "max_body_bytes": limits.max_body_bytes,
    }


def _npy(array: Array) -> bytes:
    stream = io.BytesIO()
    np.save(stream, np.ascontiguousarray(array))
    return stream.getvalue()


def _sampling(acquisition: Acquisition) -> dict[str, Any]:
    side, n_opd = acquisition.shape[1], acquisition.n_opd
    cells, steps = min(side, _MOST_CELLS), min(n_opd, _MOST_CELLS)
    pattern = acquisition.row * cells // side * cells + acquisition.col * cells // side
    step = (acquisition.opd + n_opd // 2) % n_opd * steps // n_opd
    return {
        "readings": len(acquisition),
        "interferogram": acquisition.interferogram,
        "ratio": acquisition.ratio,
        "patterns": np.bincount(pattern, minlength=cells**2).reshape(cells, cells).tolist(),
        "opd": np.bincount(step, minlength=steps).tolist(),
    }


def _dyes(result: Reconstruction) -> list[dict[str, Any]]:
    words = {dye["name"]: describe_dye(dye) for dye in result.diagnostics.get("dyes", ())}
    return [
        {
            "name": name,
            "colour": colour,
            "spectrum": shape.tolist(),
            "words": words.get(name, ""),
            "detected": name not in undetected(result),
        }
        for (name, shape), colour in zip(
            result.spectra.items(), dye_colours(result).tolist(), strict=True
        )
    ]


def dye_parts(result: Reconstruction) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return the JSON metadata and the .npy arrays that a page needs to draw a result's dyes."""
    about = {
        "shape": result.cube.shape,
        "wavelengths_nm": wavelength_list(result.wavelengths_nm),
        "dyes": _dyes(result),
    }
    return about, {
        "abundances": _npy(np.array(list(result.abundances.values()))),
        "abundance_errors": _npy(np.array(list(result.abundance_errors.values()))),
    }


def packed(about: dict[str, Any], parts: dict[str, bytes]) -> tuple[bytes, str]:
    """Encode a multipart form body, which browsers parse natively. Return it and its media type."""
    boundary, pieces = secrets.token_hex(16), []
    for name, content in ({"about": json.dumps(about).encode()} | parts).items():
        disposition = f'Content-Disposition: form-data; name="{name}"; filename="{name}"'
        pieces += [f"--{boundary}\r\n{disposition}\r\n\r\n".encode(), content, b"\r\n"]
    body = b"".join([*pieces, f"--{boundary}--\r\n".encode()])
    return body, f"multipart/form-data; boundary={boundary}"


def _view(result: Reconstruction, about: dict[str, Any], **more: bytes) -> Reply:
    dyes, parts = dye_parts(result)
    parts |= {
        "cube": _npy(result.cube),
        "colour": true_colour(result.cube, result.wavelengths_nm).tobytes(),
        "errors": _npy(np.empty(0) if result.error_map is None else result.error_map),
    }
    return Reply(*packed(about | dyes, parts | more), {}, log_of(result) if result.method else {})


def _movie_view(key: Acquisition, whole: Reconstruction, maps: Stored, errors: Array) -> Reply:
    """Build the page's reply for a movie: the key scan's cube, and every frame's dye maps."""
    summary: dict[str, Any] = whole.summary() | {"notes": []}
    DYE_FORMATS["ome-tiff"].write(stream := io.BytesIO(), maps)
    about = {
        "frameEstimates": [frame["estimated_rsnr"] for frame in summary.pop("frames")],
        "summary": summary,
        "sampling": _sampling(key),
        "calibration": sentences(whole.diagnostics["calibration"]),
    }
    arrays = {"abundances": _npy(np.asarray(maps.images)), "abundance_errors": _npy(errors)}
    return _view(whole, about, movie_maps=stream.getvalue(), **arrays)


def view(job: Job, check: Check) -> Reply:
    with opened(job.upload) as form:
        settings = Settings.parse(form.values)
        method, options = options_of(job, settings, form, check)
        loaded = uploaded_movie(form, job.limits) or load_scan(form, settings, job.limits)
    if isinstance(loaded, Movie):
        return _movie_view(*film(loaded, settings, method, options, job.limits, check))
    result = solve(loaded.acquisition, settings, method, options, check)
    summary = result.summary() | {"notes": loaded.notes}
    about = {"summary": summary, "sampling": _sampling(loaded.acquisition)}
    return _view(result, about | {"calibration": sentences(result.diagnostics["calibration"])})


def example(name: str, check: Check) -> Reply:
    from spfti_torch.simulation.cubes import example_cube
    from spfti_torch.simulation.instrument import simulate

    cube, stream = example_cube(256, 64), io.BytesIO()
    acquisition = simulate(cube, opd_step_nm=REFERENCE_OPD_STEP_NM, **EXAMPLES[name][1])
    encode_acquisition(stream, acquisition)
    truth = Reconstruction(cube=cube, wavelengths_nm=acquisition.wavelengths_nm)
    return _view(truth, {}, acquisition=stream.getvalue())
