import numpy as np
import pytest
from scipy.stats import chisquare

from spfti_torch.sampling.densities import SHELL_DENSITIES, draw_distinct_slots, draw_slots


def pmf(density, n_opd, side):
    k, row, col = np.meshgrid(
        np.arange(n_opd) - n_opd // 2, range(side), range(side), indexing="ij"
    )
    m, with_k = np.maximum(row, col) + 1, 1 / np.maximum(np.abs(k), 1)
    kappa = 2 ** -np.floor(np.log2(np.maximum(m - 1, 1)))
    formulas = {
        "paper": with_k / m,
        "coherence": with_k * kappa**2,
        "printed": 1 / np.maximum(np.abs(k) * m, 1),
    }
    table = formulas.get(density, np.ones(k.shape))
    return table / table.sum()


def counts(slots, n_opd=16, side=8):
    flat = ((slots.opd + n_opd // 2) * side + slots.row) * side + slots.col
    return np.bincount(flat, minlength=n_opd * side**2)


@pytest.mark.parametrize("density", SHELL_DENSITIES)
def test_draws_follow_the_formula(density):
    slots, table = (
        draw_slots(density, 16, 8, 200_000, np.random.default_rng(0)),
        pmf(density, 16, 8),
    )
    np.testing.assert_allclose(slots.probability, table[slots.opd + 8, slots.row, slots.col])
    assert chisquare(counts(slots), 200_000 * table.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("draw", [draw_slots, draw_distinct_slots])
def test_per_opd_gives_each_sample_the_same_number(draw):
    per_sample = np.bincount(draw("per-opd", 16, 8, 101, np.random.default_rng(0)).opd + 8)
    assert sorted(set(per_sample)) == [6, 7]


@pytest.mark.parametrize("density", SHELL_DENSITIES)
@pytest.mark.parametrize("count", [1, 333, 1024])
def test_distinct_draws_have_no_repeat(density, count):
    found = counts(draw_distinct_slots(density, 16, 8, count, np.random.default_rng(1)))
    assert (found.sum(), found.max()) == (count, 1)


def test_distinct_draws_report_their_chance_of_inclusion():
    draws = [draw_distinct_slots("paper", 16, 8, 300, np.random.default_rng(n)) for n in range(200)]
    # Weighted by the inverse of that chance, a sample counts the whole scan.
    assert np.mean([np.mean(1 / slots.probability) for slots in draws]) == pytest.approx(1024, 0.02)
