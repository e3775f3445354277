"""Every public name, argument and flag of each release. tests/support/interface.py prints such a pin."""

import functools
import importlib
import json
from pathlib import Path

import interface
import pytest

PINS = {
    path.stem.removeprefix("interface-"): json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("interface-*.json"))
}
NEEDS = {"fjlt.sklearn": "sklearn", "fjlt.dask": "dask", "fjlt.torch": "torch"}
# Two releases gave these places to different arguments. Both forms work, which the tests of `run` show.
SHARED_PLACES = {
    key: {"request", "native"} for key in ("fjlt.dask:run", "fjlt.torch:run", "fjlt.torch:run_on_device")
}


def breaks(then, now, shared=()):
    """How a call that suited the parameters `then` could fail, or mean something else, with those `now`."""
    present = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        if kind.startswith("var_"):
            if kind not in [kind for _, kind, _ in now]:
                yield f"*{name} is gone"
        elif name not in present:
            yield f"{name} is gone"
        else:
            if kind != "keyword_only" and name not in shared and present[name][:2] != (place, kind):
                yield f"{name} has moved"
            if default not in (None, present[name][2]):
                yield f"{name} has another default"
    for name, kind, default in now:
        if default is None and not kind.startswith("var_") and name not in [name for name, _, _ in then]:
            yield f"{name} is new and has no default"


@functools.cache
def names_now(module):
    return interface.names_of(importlib.import_module(module))


@pytest.mark.parametrize(
    ("release", "module"),
    sorted({(release, key.split(":")[0]) for release in PINS for key in PINS[release] if ":" in key}),
)
def test_names_and_arguments_stay(release, module):
    pytest.importorskip(NEEDS.get(module, "fjlt"))
    found, now = [], names_now(module)
    for key, then in PINS[release].items():
        if key.startswith(f"{module}:"):
            if (name := key.split(":")[1]) not in now:
                found.append(f"{key} is gone")
            elif then is not None:
                found += [f"{key}: {how}" for how in breaks(then, now[name], SHARED_PLACES.get(key, ()))]
    assert not found


@pytest.mark.parametrize("release", PINS)
def test_commands_and_flags_stay(release):
    now = interface.flags()
    for key, spellings in PINS[release].items():
        if key.startswith("$"):
            assert set(spellings) <= set(now[key.split()[-1]]), key


@pytest.mark.parametrize(
    ("changed", "found"),
    [
        (lambda x, axis=-1, out=None, *, check=False, more=0: 0, []),
        (lambda x, out=None, axis=-1, *, check=False: 0, ["axis has moved"]),
        (lambda x, axis=0, *, check=False: 0, ["axis has another default"]),
        (lambda x, request, *, check=False: 0, ["axis is gone", "request is new and has no default"]),
    ],
)
def test_a_changed_signature_is_noticed(changed, found):
    then = interface.parameters(lambda x, axis=-1, *, check=False: 0)
    assert list(breaks(then, interface.parameters(changed))) == found
