import pytest

from gammapy_scanclust.sky import trials


@pytest.fixture(autouse=True, scope="module")
def few_shuffles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trials, "SHUFFLED_POSITIONS", 8000)
        yield
