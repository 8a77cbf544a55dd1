import re
import subprocess
import sys

import pytest

import voltloop
from tests.support import ROOT

PAGE = (ROOT / "docs" / "library.md").read_text()


def modules_after(code):
    listing = f"import sys; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", listing], text=True).split())


def test_the_examples_in_the_docs_print_what_they_show(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in re.findall(r"`(\w+\.csv)`:\n\n```csv\n(.*?)```", PAGE, re.DOTALL):
        (tmp_path / name).write_text(text)
    examples = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    assert examples
    session = {}
    for example in examples:
        exec(example, session)
        assert capsys.readouterr().out.splitlines() == re.findall(r"# -> (.*)", example), example


def test_each_public_name_exists_is_listed_and_is_documented():
    for name in voltloop.__all__:
        assert getattr(voltloop, name).__doc__
        assert name in dir(voltloop)
        assert name in PAGE


def test_a_misspelt_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="load_sight"):
        _ = voltloop.load_sight


def test_importing_the_library_loads_nothing_until_it_is_used():
    assert not {"numpy", "pydantic", "voltloop.site"} & modules_after("import voltloop")


def test_the_whole_api_needs_neither_torch_nor_the_services():
    loaded = modules_after("from voltloop import *")
    assert not {"torch", "aiokafka", "voltloop_schemas", "voltloop_services"} & loaded


def test_the_schemas_load_none_of_the_numerical_stack():
    assert not {"numpy", "voltloop", "aiokafka"} & modules_after("import voltloop_schemas")
