import pytest

from xbar_sort.report.page import Page
from xbar_sort.sensors import simulated
from xbar_sort.studies.papers.page import add_sensor_results
from xbar_sort.studies.papers.sensor_results import reproduce_sensors


@pytest.mark.slow
def test_every_row_has_a_value_and_names_its_data():
    results, page = reproduce_sensors(recording=simulated.retina_trace(3).recording), Page("Sensors")
    assert len({finding.source for finding in results.findings}) == 3
    assert all(finding.ours is not None and "nan" not in str(finding.ours) for finding in results.findings)
    assert sum("your recording, against the software baseline" in finding.data for finding in results.findings) == 3
    add_sensor_results(page, results)
    assert page.html().count("<img") == 9
