import pytest

from benchmarks import cases
from xbar_sort.sensors import simulated


@pytest.fixture(scope="session")
def trace():
    return simulated.retina_trace(0)


@pytest.fixture(scope="session")
def units():
    return simulated.three_units(0)


@pytest.fixture(scope="session")
def quiroga(data_folder):
    return cases.load_case("quiroga_labelled", 0, data_folder, data_folder)


@pytest.fixture(scope="session")
def locust(data_folder):
    return cases.locust_trial(data_folder, 1)
