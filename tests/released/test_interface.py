"""A program written against a released interface keeps working."""

import importlib
import inspect
import json
import re
from functools import reduce
from pathlib import Path

import pytest

from mmdbatch import MMDBatchSampler

RELEASED = [
    pytest.param(name, parameters, id=f"{path.parent.name} {name}")
    for path in sorted(Path(__file__).parent.glob("v*/interface.json"))
    for name, parameters in json.loads(path.read_text()).items()
]


@pytest.mark.parametrize(("name", "released"), RELEASED)
def test_public_names_keep_their_parameters(name, released):
    module, path = name.split(":")
    module = importlib.import_module(module)
    found = reduce(getattr, path.split("."), module)
    assert path.split(".")[0] in module.__all__
    if released:
        now = [
            [
                p.name,
                p.kind.name,
                None if p.default is p.empty else re.sub(" at 0x.*>", ">", repr(p.default)),
            ]
            for p in inspect.signature(found).parameters.values()
        ]
        names = [name for name, _, _ in released]
        required = [name for name, _, default in released if default is None]
        now = [[name, kind, None if name in required else default] for name, kind, default in now]
        assert [each for each in now if each in released] == released
        assert all(kind == "KEYWORD_ONLY" for name, kind, _ in now if name not in names)
        assert all(each[2] is not None for each in now if each not in released)


def test_the_sampler_module_still_holds_the_class():
    assert importlib.import_module("mmdbatch.sampler").MMDBatchSampler is MMDBatchSampler
