import numpy as np
import pytest
from astropy.stats import bayesian_blocks

from benchmarks import power
from tests.helpers import flaring_times


@pytest.mark.parametrize("prior", [2.0, 6.0])
def test_the_benchmarks_bayesian_blocks_are_astropys(prior):
    x = flaring_times()
    assert power.best_partition(x, prior)[1] == len(bayesian_blocks(x, ncp_prior=prior)) - 1


def test_the_critical_prior_is_where_one_block_remains():
    x = flaring_times()
    prior = power.critical_prior(x)
    blocks = [len(bayesian_blocks(x, ncp_prior=prior + step)) - 1 for step in (-0.01, 0.01)]
    assert blocks[0] > blocks[1] == 1 and np.isfinite(prior)
