import logging

import pytest
import torch

torch.set_num_threads(1)  # the models are tiny, and tests run in parallel


@pytest.fixture(autouse=True)
def _seeded_and_quiet():
    torch.manual_seed(0)
    for name in ("lightning.pytorch", "pytorch_lightning"):
        logging.getLogger(name).setLevel(logging.ERROR)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSRCPS_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the statistical tests with 20 times the trials")


@pytest.fixture
def trials(request):
    """Scales a quick number of trials."""
    return lambda count: count * (20 if request.config.getoption("--long") else 1)
