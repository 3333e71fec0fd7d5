"""`jaxsmc selftest`."""

import json

import click
import jax

from jaxsmc import FitError, __version__
from jaxsmc.api.selftest import CHECKS, events_per_second, verdicts
from jaxsmc.cli.common import json_flag
from jaxsmc.results.estimate import finite_or_none
from jaxsmc.runtime.workers import usable_cores, usable_devices


@click.command()
@json_flag
def selftest(as_json: bool) -> None:
    """Check every kernel against known answers, on the device that a fit would use."""
    devices, found, width = usable_devices(), [], max(map(len, CHECKS))
    device, platform = devices[0].device_kind, devices[0].platform

    def say(text: str) -> None:
        if not as_json:
            click.echo(text)

    say(f"device: {len(devices)} × {device}, {usable_cores()} cores; jaxsmc {__version__}, JAX {jax.__version__}")
    for verdict in verdicts():
        found.append(verdict)
        detail = verdict.error or f"{verdict.found:.4f} ± {verdict.standard_error:.4f}, expected {verdict.expected:.4f}"
        say(f"{'ok   ' if verdict.passed else 'WRONG'}  {verdict.name:<{width}}  {verdict.seconds:4.1f} s  {detail}")
    failed = [verdict.name for verdict in found if not verdict.passed]
    speed = events_per_second() if found[0].passed else None
    say(f"speed: {speed / 1e6:,.0f} million events a second" if speed else "speed: not measured")
    if as_json:
        result = {"passed": not failed, "device": device, "platform": platform, "devices": len(devices)}
        result |= {"events_per_second": speed, "checks": [verdict._asdict() for verdict in found]}
        click.echo(json.dumps(finite_or_none(result)))
    if failed:
        raise FitError(
            f"{len(failed)} of {len(found)} checks failed: {'; '.join(failed)}. Do not trust results from this device."
            + " Run on the CPU, with JAX_PLATFORMS=cpu." * (platform != "cpu")
        )
