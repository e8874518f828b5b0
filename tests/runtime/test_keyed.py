import torch
from scipy import stats

from distdiff.runtime import keyed


def test_keyed_noise_is_normal_independent_and_a_function_of_its_key():
    draws = keyed.normal(torch.arange(2000), 7, 3, 20)
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.01
    for neighbour in (
        draws.roll(1, 0),
        draws.roll(1, 2),
        keyed.normal(torch.arange(2000), 8, 3, 20),
    ):
        assert abs((draws * neighbour).mean()) < 0.01
    assert torch.equal(keyed.normal(torch.tensor([17, 3]), 7, 2, 20), draws[[17, 3], :2])
