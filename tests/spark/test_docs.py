import re
import tempfile
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "spark.md"


def test_the_manual_runs_and_gives_the_answers_that_it_states(spark, tmp_path, monkeypatch):
    """The sketch is unseeded. False alarms: below 1e-9, as 10% is over 9 standard errors."""
    monkeypatch.setattr(tempfile, "mkdtemp", lambda: str(tmp_path))
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL):
        exec(compile(block, str(PAGE), "exec"), names)
    names["con"].close()
    assert names["spark"] is spark
    assert names["in_duckdb"] == names["users"].estimate() == pytest.approx(40_000, rel=0.1)
    assert names["sink"].read().estimate() == 7
    assert names["stored"] == [(0, 7)]
