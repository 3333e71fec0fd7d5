"""One fit at a time in a folder, and nothing left behind."""

import pytest

import jaxsmc
from jaxsmc import InputError, fit
from jaxsmc.api import fitting
from jaxsmc.results.archive import TEMPORARY
from tests.common import SIR_DATA, sir


def test_a_second_fit_into_a_folder_is_refused(tmp_path, monkeypatch):
    first_fit, refusals = fitting.fit, []

    def interrupted(*arguments):
        with pytest.raises(InputError, match="in use by another fit") as refusal:
            fit(1, sir(), SIR_DATA, 100, out=tmp_path, overwrite=True)
        refusals.append(refusal)
        return first_fit(*arguments)

    (tmp_path / TEMPORARY.format(name="posterior.zip", mark="0123abcd")).touch()
    monkeypatch.setattr(fitting, "fit", interrupted)
    first = fit(0, sir(), SIR_DATA, 100, out=tmp_path)
    assert refusals and jaxsmc.load(tmp_path).mean == first.mean
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "draws.csv",
        "posterior.zip",
        "report.html",
        "summary.csv",
    ]


def test_an_unwritable_folder_is_refused_before_any_fitting(tmp_path, monkeypatch):
    monkeypatch.delattr(fitting, "fit")
    (tmp_path / "file").touch()
    for folder, message in ((tmp_path / "file", "is a file"), (tmp_path / "file" / "run", "cannot write there")):
        with pytest.raises(InputError, match=message):
            fit(0, sir(), SIR_DATA, out=folder)
