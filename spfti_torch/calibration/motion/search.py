"""The search for the sample's motion, which adds the model's images one at a time.

Spare images would absorb the motion as further dyes. So it starts with one, and each further image
is added only once the path has settled.
"""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.variances import EVIDENCE, cost_of
from ..scan import Scan
from .deformation import Deformation, deformed
from .leap import leap
from .path import CURVES, Edge
from .scene import STEPS, Scene
from .steps import retimed, stepped

# The search takes the patterns of this side, and this many of their readings. Time grows with both.
_SIDE, _READINGS = 64, 2**16
_MOST_RANK = 8
# Blur lessens any misfit, so it is fitted only once that is below this, and at the end.
_NEARLY_RIGHT = 2.0
# With a misfit below this, motion would have shown, and further images only take time.
_AT_REST = 1.5
# One in this many readings is held out to judge the edge and the blur.
_HELD_OUT = 5
_EDGES = (
    *(Edge(hard=hard) for hard in (False, True)),
    *(Edge(dark=True, freedom=0.01, hard=hard) for hard in (False, True)),
    Edge(freedom=0.01),
)
# The path has settled once a round changes it by less than this share of a pixel, or of its reach.
_SETTLED, _MOST_ROUNDS = 0.004, 10
# The images absorb a part of each step. A step much like the last is extended by this multiple.
_HASTE = 2.0
# A shift of this many pixels leaves an error near −60 dB, and other faults can imitate it.
_NEGLIGIBLE = 0.01


def find_motion(scan: Scan) -> tuple[Scene, Deformation] | None:
    """Return the whole scan's fitted scene and deformation, or None if the sample is still."""
    part = _part(scan)
    # One image cannot tell a jump from two dyes that lie side by side, so both starts go on.
    grown = [_grown(start) for start in _starts(part, scan.side // part.side)]
    scene, deformation = min(
        grown, key=lambda each: each[0].cost + each[0].rank * len(each[0].table)
    )
    if not _moves(scene, deformation) or _lacks_only_images(scene):
        return None
    scene = _with_best_optics(_plainest(scene), True)
    if len(part) < len(scan):
        scene.move_to(scan)
        scene.deformed = deformed(_fitted(scene, 2), Deformation())[1] * bool(deformation.pixels)
        scene = _settled(_fitted(scene))
    return (_fitted(scene, 1), deformation) if scene.path.moves or deformation.pixels else None


def _part(scan: Scan) -> Scan:
    """The subset of readings that the search uses, with all the stops of the scan."""
    side = min(scan.side, _SIDE)
    count = int(np.searchsorted(scan.pattern, side**2))
    at = np.linspace(0, count - 1, min(count, _READINGS)).round().astype(np.int64)
    return replace(scan.select(at), side=side, stops=scan.stops, stop=scan.stop[at])


def _starts(scan: Scan, binning: int) -> list[Scene]:
    """The starting scenes: one image at rest, and also one with a far jump if that fits better."""
    scene = Scene(scan, binning)
    if (far := leap(scene)) is None:
        return [_settled(_fitted(scene, 2))]
    (other := copy(scene)).path = far
    other.path = retimed(_fitted(other))
    scene, other = (_settled(_fitted(each, 2)) for each in (scene, other))
    return [scene, other] if other.cost < scene.cost else [scene]


def _moves(scene: Scene, deformation: Deformation) -> bool:
    return bool(scene.path.reach > _NEGLIGIBLE or deformation.pixels)


def _lacks_only_images(scene: Scene) -> bool:
    """Whether the search ran out of images, and a still sample with one more fits better.

    The motion then only stands in for that image, as where a spectrum shifts across the field.
    """
    if scene.rank < _MOST_RANK:
        return False
    still = _fitted(Scene(scene.scan, scene.binning), 2)
    for _ in range(scene.rank):
        still.grow()
        _fitted(still, 3)
    return still.cost + len(scene.table) < scene.cost


def _grown(scene: Scene) -> tuple[Scene, Deformation]:
    """Add images while each clearly lowers the cost. Return the scene and its deformation."""
    deformation = Deformation()
    tuned = False
    while True:
        if not tuned:
            tuned = scene.path.moves and scene.misfit < _NEARLY_RIGHT
            scene = _with_best_optics(scene, tuned)
        deformation, scene.deformed = deformed(_fitted(scene), deformation)
        if scene.rank == _MOST_RANK or (scene.misfit < _AT_REST and not _moves(scene, deformation)):
            break
        (richer := copy(scene)).grow()
        richer = _settled(_fitted(richer, 2))
        # An image adds one parameter for each stop, and must lower the cost by more than that.
        if richer.cost > scene.cost - EVIDENCE - len(scene.table):
            break
        scene = richer
    return scene, deformation


def _fitted(scene: Scene, rounds: int = 0) -> Scene:
    """Run `rounds` of EM with the path fixed, then refit the images once more, in place."""
    for _ in range(rounds):
        scene.fit_images()
        scene.fit_rest()
    scene.fit_images()
    return scene


def _settled(scene: Scene) -> Scene:
    """Alternate path steps and EM until the path converges. The images must be freshly fitted."""
    time, best, last = np.linspace(-0.5, 0.5, 200), None, np.zeros(0)
    for number in range(_MOST_ROUNDS):
        if number:
            scene.fit_images()
        before, path = scene.path, stepped(scene)
        alike = np.array_equal(path.weights != 0, before.weights != 0)
        step = path.weights - before.weights if alike else np.zeros(0)
        if alike and step.shape == last.shape and np.vdot(step, last) > np.vdot(last, last) / 2:
            path, step = replace(path, weights=path.weights + _HASTE * step), np.zeros(0)
        last = step
        scene.fit_rest()
        if best is not None and scene.cost > best.cost + EVIDENCE * scene.discount + len(
            scene.table
        ):
            return best  # The steps have begun to overshoot.
        best, scene.path = copy(scene) if best is None or scene.cost < best.cost else best, path
        if np.std(path.at(time) - before.at(time), axis=0).max() < _SETTLED * max(1, path.reach):
            break
    return scene


def _plainest(scene: Scene) -> Scene:
    """The scene with a steady drift in place of its path, unless that predicts clearly worse.

    Where little light was measured, steps can get stuck on a jump and a curve that sum to a drift.
    """
    path, time = scene.path, scene.scan.time
    if not path.weights[1:].any():
        return scene
    places, light = path.at(time), np.linalg.norm(scene.amounts, axis=1)
    weights = np.zeros((1 + CURVES, 2))
    weights[0] = np.polyfit(time, places, 1, w=light)[0]
    plain, other = copy(scene), copy(scene)
    plain.path = replace(path, weights=weights, jump_times=np.zeros(0))
    plain, other = _fitted(plain, 3), _fitted(other, 1)
    return _settled(plain) if plain.cost < other.cost + EVIDENCE * scene.discount else scene


def _with_best_optics(scene: Scene, fully: bool) -> Scene:
    """The scene with the edge model and the softness that best predict held-out readings.

    Unless `fully`, only the edge's hardness is tried.
    """
    if not scene.path.moves:
        return scene
    held = np.arange(len(scene.scan)) % _HELD_OUT == 0
    training, variance = copy(scene), (scene.variance + scene.uncertainty)[held]
    training.trust = scene.trust * ~held

    def cost(**changes: Any) -> float:
        trial = copy(training)
        trial.path, trial.beyond = replace(scene.path, **changes), 0 * scene.beyond
        trial.fit_images(2 * STEPS)
        return cost_of(trial.residual[held] ** 2, variance)

    first, before = copy(scene), scene.path
    others = [edge for edge in _EDGES if edge != before.edge]
    others = others if fully else [edge for edge in others if edge.freedom == 1]
    costs = [cost(edge=edge) for edge in others]
    if min(costs) < cost() - EVIDENCE * scene.discount:
        scene.path = replace(before, edge=others[np.argmin(costs)])
        if scene.path.edge.hard > before.edge.hard:  # Small jumps may have imitated it.
            scene.path = scene.path.without_jumps_up_to(0.5)
    if fully:
        trials, finer = [0, 0.35, 0.7, 1], np.linspace(0, 1, 21)
        parabola = np.polyfit(trials, [cost(softness=x) for x in trials], 2)
        scene.path = replace(scene.path, softness=finer[np.polyval(parabola, finer).argmin()])
    if scene.path is before:
        return scene
    # The trials take few steps, and can mislead.
    scene = _settled(_fitted(scene, 2))
    return first if scene.cost > first.cost + EVIDENCE + len(scene.table) else scene
