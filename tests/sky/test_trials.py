import numpy as np
import pytest

from gammapy_scanclust.core.probability import to_sigma
from gammapy_scanclust.sky.trials import SkyTrials


@pytest.mark.parametrize(
    ("chance", "n_trials"), [(1e-3, 250.0), (1e-6, 437.5), (1e-15, 1000 * (1 - 0.75**5))]
)
def test_the_trials_grow_from_the_clumps_towards_the_positions(chance, n_trials):
    trials = SkyTrials(threshold=np.log(1e-3), positions=1000.0, clumps_per_position=0.25)
    anywhere = -np.expm1(-n_trials * chance)
    assert trials.sigma(np.log(chance)) == pytest.approx(to_sigma(np.log(anywhere)))
