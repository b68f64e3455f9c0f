import json
from typing import NamedTuple

import pytest

from resettable_sql._cli.main import main


class Run(NamedTuple):
    code: int
    out: str
    err: str

    def results(self):
        """Each result of a successful run with `--format json`."""
        assert (self.code, self.err) == (0, "")
        return json.loads("[" + self.out.replace("]\n[", "],[") + "]")


@pytest.fixture(params=["duckdb", "sqlite"])
def engine(request):
    return request.param


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        return Run(code, *capsys.readouterr())

    return run
