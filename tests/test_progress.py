import sys
from types import SimpleNamespace

import pytest

import gpuagg
from tests.support.studies import study

pytestmark = pytest.mark.usefixtures("without_spot_check")


@pytest.fixture
def shown(capsys, monkeypatch):
    """What a run prints. Every run counts as long, unless `quiet_seconds` says otherwise."""

    def shown(place, quiet_seconds=-1, **options):
        monkeypatch.setattr("gpuagg.progress._QUIET_SECONDS", quiet_seconds)
        monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
        shell = SimpleNamespace(kernel=None) if place == "notebook" else None
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
        gpuagg.run(study(), backend="numpy", **options)
        out, err = capsys.readouterr()
        assert not out
        return err

    return shown


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_long_work_gets_a_bar_where_someone_watches(shown, place):
    bar = shown(place)
    assert bar.startswith("\r[")
    assert "% of the work on 1 member, " in bar
    assert bar.endswith(" \r")
    assert not shown(place, progress=False)
    assert not shown(place, quiet_seconds=1e6)


def test_a_log_gets_lines_only_when_asked(shown):
    assert not shown("log")
    lines = shown("log", progress=True)
    assert lines.endswith(" left\n")
    assert "\r" not in lines
