"""Movies: their quality against frames taken alone, a flash, and a frame's time and memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from spfti_torch import Movie, plan_frames, rsnr, save_movie, simulate, simulate_movie
from spfti_torch.core.arrays import Array
from spfti_torch.core.geometry import REFERENCE_OPD_STEP_NM as STEP
from spfti_torch.dyes.spectra import PAPER_DYES, dye_spectra
from spfti_torch.methods.movie.method import Film
from spfti_torch.methods.table import prepare
from spfti_torch.simulation.ideal import noise_sigma

from .data import DATA, benchmark_cube
from .measuring import estimate_of, run_command

DRAWS, FRAMES = 3, 30


def warped(name: str, speed: float, frames: int = FRAMES) -> Array:
    """A benchmark cube, warped along a smooth field by `speed` pixels a frame."""
    cube, flow = benchmark_cube(name), np.load(DATA / "movies" / "flow.npy")
    spectra, sizes, images = np.linalg.svd(cube.reshape(len(cube), -1), full_matrices=False)
    rank, cubes = np.sum(sizes > 1e-5 * sizes[0]), np.empty((1 + frames, *cube.shape), np.float32)
    for number, frame in enumerate(cubes):
        place = np.indices(cube.shape[1:]) + number * speed * flow
        images = images[:rank].reshape(-1, *cube.shape[1:])
        moved = [map_coordinates(image, place, mode="reflect") for image in images]
        frame[:] = np.tensordot((spectra * sizes)[:, :rank], moved, 1)
    return cubes


def embryo() -> Array:
    spectra = np.array([*dye_spectra(PAPER_DYES, 256).values()], np.float32)
    maps = np.load(DATA / "movies" / "embryo.npz")["maps"].astype(np.float32)
    return np.asarray(np.einsum("db,tdyx->tbyx", spectra, maps))


def _frames(cubes: Array, ratio: float, seed: int) -> Iterator[tuple[Array, float]]:
    movie = simulate_movie(cubes, 0.02, ratio, seed=seed, opd_step_nm=STEP)
    film = Film(movie.key)
    for result in film.results(film.beliefs(movie.frames)):
        if result.diagnostics["frame"]:
            yield result.cube, estimate_of(result)


def _alone(cubes: Array, ratio: float, seed: int) -> Array:
    """Each frame's RSNR under `designed`, with the noise of the first cube."""
    solve, scores, sigma = prepare("lowrank"), [], noise_sigma(cubes[0], "real", 20)
    for number, cube in enumerate(cubes[1:]):
        snr = 20 * np.log10(noise_sigma(cube, "real", 0) / sigma)
        scan = simulate(cube, ratio=ratio, snr=snr, seed=100 * seed + number, density="designed")
        scores.append(rsnr(cube, solve(scan).cube))
    return np.array(scores)


def quality() -> None:
    print("| Movie | Ratio | Alone | Movie | Worst frame's gain | Estimate − truth |")
    print("|---" * 6 + "|")
    cases = [(name, speed, 0.001) for name in ("jump", "five_dyes") for speed in (0.1, 0.5)]
    for name, speed, ratio in [*cases, ("embryo", 0, 0.0025), ("embryo", 0, 0.01)]:
        cubes = warped(name, speed) if speed else embryo()
        true, estimated = np.transpose(
            [
                [
                    (rsnr(a, b), e)
                    for a, (b, e) in zip(cubes[1:], _frames(cubes, ratio, n), strict=True)
                ]
                for n in range(DRAWS)
            ],
            (2, 0, 1),
        )
        alone = np.array([_alone(cubes, ratio, n) for n in range(1 if speed else DRAWS)])
        label, gap = f"{name}, {speed} pixels a frame" if speed else name, estimated - true
        print(
            f"| {label} | {ratio} | {alone.mean():.1f} | {true.mean():.1f} | "
            f"{(true - alone).min():+.1f} | {gap.min():+.1f} to {gap.max():+.1f} |",
            flush=True,
        )


def flash() -> None:
    """A disc around a bright spot doubles in frame 5."""
    cubes = warped("jump", 0.1, 10)
    light = gaussian_filter(cubes[5].sum(axis=0), 2)
    for radius in (3, 4, 6):
        rises = []
        for seed in range(DRAWS):
            bright = np.argwhere(light > np.quantile(light, 0.9))
            row, col = np.random.default_rng(seed).choice(bright)
            cell = np.hypot(*(np.indices(light.shape) - [[[row]], [[col]]])) <= radius
            lit = cubes.copy()
            lit[5] *= 1 + cell
            found = np.array([cube[:, cell].sum() for cube, _ in _frames(lit, 0.001, seed)])
            rises.append((found - cubes[1:, :, cell].sum(axis=(1, 2))) / cubes[5][:, cell].sum())
        kept, beside = np.array(rises)[:, 4], np.abs(np.array(rises)[:, [3, 5]]).max()
        print(
            f"flash of radius {radius}: {kept.min():.0%} to {kept.max():.0%} is kept, and its "
            f"neighbours get at most {beside:.0%}"
        )


def speed() -> None:
    """The whole command, for dye maps alone. Two lengths tell the key scan's part."""
    for name in ("jump", "five_dyes"):
        movie = simulate_movie(warped(name, 0.1), opd_step_nm=STEP)
        seconds = plan_frames(movie.key, FRAMES, 0.001).seconds(20_000, 20) / FRAMES
        there_and_back, costs = [*movie.frames, *movie.frames[::-1]], []
        with tempfile.TemporaryDirectory() as folder:
            source, maps = Path(folder, "m.npz"), Path(folder, "m.ome.tif")
            for rounds in (1, 10):
                save_movie(Movie(key=movie.key, frames=there_and_back * rounds), source)
                costs.append(run_command("reconstruct", source, "-o", maps, "--maps-only")[1:])
        (short, least), (long, most) = costs
        print(
            f"{name}: a frame takes {seconds:.3f} s to measure, and "
            f"{(long - short) / 9 / len(there_and_back) * 1000:.0f} ms to reconstruct; "
            f"{least:.0f} MB for 60 frames, and {most:.0f} MB for 600"
        )


def main() -> None:
    quality()
    flash()
    speed()
