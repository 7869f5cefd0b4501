"""What `reconstruct` returns."""

from dataclasses import dataclass

from .core.result import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconstruction(Result):
    """A reconstructed cube, with its diagnostics, warnings and any dye maps.

    Attributes:
        cube: `(bands, side, side)`, in the units of the readings. For a movie it has a first axis
            of frames, as do the maps and the errors.
        method: The method's name.
        seconds: The time from loaded acquisition to cube, without imports and model loading.
        diagnostics: The method's own statistics, as plain numbers and strings.
        warnings: Reasons to doubt the cube, one sentence or two each.
        settings: The options that affected the cube, and the hash of a network's weights.
        wavelengths_nm: The centre of each band, where the OPD step is known.
        abundances: One `(side, side)` map for each dye, by name. It is the dye's light in its
            brightest band. `diagnostics["dyes"]` says more of each.
        spectra: Each dye's spectrum on the bands, with a peak of 1.
        abundance_errors: The standard error of each map.
        error_map: The standard error of each voxel, if it was asked for.
        state: The private fit that `reconstruct(..., previous=result)` resumes from.
    """

    def _repr_html_(self) -> str:
        """Show the result in a notebook."""
        from .display.picture import as_html  # Matplotlib takes long to load.

        return as_html(self)
