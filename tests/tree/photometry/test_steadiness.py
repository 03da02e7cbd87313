import numpy as np
import pytest

from gammapy_scanclust.exposure.exposure import timeline_of
from gammapy_scanclust.tree.photometry.steadiness import _WeightedEvents
from tests.helpers import flat_exposure


@pytest.mark.parametrize(("counts", "is_significant"), [(150, False), (160, True)])
def test_another_emitter_has_risen_from_five_sigma_of_its_counts(counts, is_significant):
    """In the first tenth of the period, 100 of its 1,000 events are expected."""
    ts = 2 * (counts * np.log(counts / 100) - (counts - 100))
    assert (ts > 25) == is_significant
    timeline = timeline_of(flat_exposure([0, 1000]))
    seconds = np.append(np.linspace(1, 99, counts), np.linspace(101, 999, 1000 - counts))
    events = _WeightedEvents(timeline.start + seconds, np.zeros(1000), timeline, 1e-12)
    change = events.change(np.ones(1000), timeline.start, timeline.start + 100)
    assert change.free.other_scale == pytest.approx(counts / 100)
    assert change.is_significant_rise == is_significant
