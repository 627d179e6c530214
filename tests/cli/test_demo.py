import pytest

import xbar_sort


@pytest.mark.slow
def test_demo_scores_each_chip_without_showing_it_the_second_half(command, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "xbar-sort-demo").mkdir()
    sort, chips = xbar_sort.sort, []

    def spy(recording, templates, chip, **options):
        assert templates.to_spike_vector()["sample_index"].max() < recording.get_num_samples() // 2
        chips.append(chip)
        return sort(recording, templates, chip, **options)

    monkeypatch.setattr(xbar_sort, "sort", spy)
    code, out, _ = command("demo", "--set", "weights.bits=3")
    assert code == 0
    assert chips == [xbar_sort.load_chip("default", {"weights.bits": 3}), xbar_sort.load_chip("ideal")]
    header, *units, mean = (line.split() for line in out.split("\n\n")[1].splitlines())
    assert header[2:] == ["default", "weights.bits=3", "ideal"]
    assert len(units) == 6
    for column in (-2, -1):
        assert float(mean[column]) == pytest.approx(sum(float(unit[column]) for unit in units) / 6, abs=0.1)
        assert float(mean[column]) > 90
    # An earlier folder is left alone, and the page has the figure that was printed.
    page = (tmp_path / "xbar-sort-demo-2" / "report.html").read_text(encoding="utf-8")
    assert f">{mean[-2]}%<" in page and "What costs accuracy" in page
    assert "xbar-sort-demo-2" in out and not list((tmp_path / "xbar-sort-demo").iterdir())
