"""The self-test passes on sound kernels, and fails on a broken one."""

import json

import jax
import pytest

from jaxsmc.api import selftest
from jaxsmc.cli.program import run
from jaxsmc.kernels import draws, gillespie
from jaxsmc.problem.compiling import build_system


@pytest.mark.slow
@pytest.mark.long
def test_every_check_passes(capsys):
    assert run(["selftest", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [check["passed"] for check in found["checks"]] == [True] * len(selftest.CHECKS)
    assert found["device"] == jax.devices()[0].device_kind
    assert found["events_per_second"] > 1e5


@pytest.mark.parametrize(
    ("check", "module", "name", "broken"),
    [
        ("events at constant rates", gillespie, "_choose", lambda sound, rates, draw: sound(rates, 0.9 * draw)),
        ("fixed steps with a random rate", draws, "unit_gamma", lambda sound, bits, shape: sound(bits, 2 * shape)),
    ],
)
def test_a_broken_kernel_fails(check, module, name, broken, monkeypatch, capsys):
    sound = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: broken(sound, *given))
    # Systems that are built afresh are traced afresh, and are not kept.
    monkeypatch.setattr("jaxsmc.problem.compiling.build_system", build_system.__wrapped__)
    monkeypatch.setattr(selftest, "CHECKS", {check: selftest.CHECKS[check]})
    assert run(["selftest"]) == 1
    assert f"WRONG  {check}" in capsys.readouterr().out
