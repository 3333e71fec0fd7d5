"""Run by `test_devices` in each process. It writes what it found to the folder given."""

import json
import sys
from pathlib import Path

import jax

import jaxsmc
from jaxsmc import cli
from jaxsmc.ensembles import shared_rows
from jaxsmc.inference.liu_west import steps
from jaxsmc.runtime.processes import exchange
from tests.common import SIR_DATA, sir

ESS = 3000  # enough for a row to take several batches
MANY = {"ess": 100, "proposal": "guided", "method": "liu-west"}
DATASETS = [SIR_DATA, {**SIR_DATA, "S": [20, 17, 11, 12, 6]}, SIR_DATA, {**SIR_DATA, "S": [20, -1, 1, 1, 1]}]


def record_streams():
    """The key and the size of each batch or piece from now on."""
    calls = []

    def batch(source, legs, order=steps.Order):
        calls.append((legs[-1].key.tolist(), int(source.size)))
        return order(source, legs)

    def shared(key, size, *rest, shares=shared_rows.Shares):
        for piece in (jax.tree.map(lambda leaf, index=index: leaf[index], rest[-1]) for index in range(size)):
            calls.append(([*key.tolist(), int(piece.number)], int(piece.blocks * piece.owners * piece.runs)))
        return shares(key, size, *rest)

    steps.Order, shared_rows.Shares = batch, shared
    return calls


def message_of(work):
    try:
        work()
    except jaxsmc.InputError as error:
        return str(error)


def fail_in_process_one():
    if jax.process_index() == 1:
        raise jaxsmc.InputError("only here")


def main(folder, *flags):
    streams = record_streams()
    files = [str(folder / name) for name in ("model.toml", "data.csv")]
    code = cli.run(["fit", *files, "--ess", str(ESS), "--proposal", "guided", "--seed", "0", "--json", *flags])
    found = {"code": code, "devices": jax.device_count(), "streams": list(streams)}
    found["many"] = [
        str(fit) if isinstance(fit, Exception) else fit.mean for fit in jaxsmc.fit_many(0, sir(), DATASETS, **MANY)
    ]
    if jax.process_count() > 1:
        found["mean"] = jaxsmc.fit(0, sir(), SIR_DATA, **MANY).mean
        found["different seeds"] = message_of(lambda: jaxsmc.fit(jax.process_index(), sir(), SIR_DATA))
        found["one failure"] = message_of(lambda: exchange(fail_in_process_one))
    (folder / f"{jax.process_index()}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
