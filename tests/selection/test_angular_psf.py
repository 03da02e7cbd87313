import numpy as np
import pytest

from gammapy_scanclust.selection.angular_psf import between_nodes, node_shares

NODES, VALUES = np.array([0.2, 0.4, 1.0]), np.array([0.0, 0.25, 0.85, 1.5])


def test_a_value_is_shared_between_its_two_nodes_and_beyond_them_goes_to_the_nearest():
    expected = [[1, 0, 0], [0.75, 0.25, 0], [0, 0.25, 0.75], [0, 0, 1]]
    assert node_shares(VALUES, NODES) == pytest.approx(np.array(expected))


def test_the_share_is_that_of_the_node_above():
    below, share = between_nodes(VALUES, NODES)
    assert below.tolist() == [0, 0, 1, 1]
    assert share == pytest.approx([0, 0.25, 0.75, 1])
