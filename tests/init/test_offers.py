"""Every job is offered a champion, and one with several models their blend."""

import pytest

import savi_spark as savi
from tests.findings.test_actions import fleet
from tests.findings.test_guard import frame
from tests.helpers import savi_command


@pytest.mark.parametrize("models", [["forecast_old", "forecast_new"], ["forecast_old"]])
def test_the_offered_keys_run_once_they_are_uncommented(models, tmp_path):
    rows = frame(**fleet(groups=3)).rename({"y": "actual", "old": "forecast_old", "new": "forecast_new"})
    rows.select("g", "t", "actual", *models).write_csv(source := tmp_path / "rows.csv")
    text = savi_command("init", source).out
    assert '\n# champion = "forecast_old"\n' in text
    assert ('\n# reference = ["blend"]\n' in text) == (len(models) > 1)
    (job := tmp_path / "job.toml").write_text(
        text.replace("# champion", "champion").replace("# reference", "reference")
    )
    savi.run(job)
    result = savi.load(tmp_path / "savi-results")
    assert len(result.choices) == 3 and ("blend" in result.verdict) == (len(models) > 1)
