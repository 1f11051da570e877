import json.decoder

import pytest

from mcjax import McjaxError
from mcjax._util.extras import require


def test_an_installed_module_is_returned():
    assert require("json.decoder", "plots") is json.decoder


def test_a_missing_package_names_both_commands():
    with pytest.raises(ImportError, match=r'pip install absent`.*install "\.\[plots\]"') as caught:
        require("absent.module", "plots")
    assert isinstance(caught.value, McjaxError)


def test_a_broken_package_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("import absent")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match="absent"):
        require("broken", "plots")
