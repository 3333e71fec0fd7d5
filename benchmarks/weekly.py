"""What an update and a backtest cost beside a fit, on the Zika data. Each is a whole process with an empty cache."""

import tempfile
from pathlib import Path

import jaxsmc
from benchmarks.common import begin, case, case_files, row, timed, whole_process


def main() -> None:
    begin()
    (model, data, _), files = case("zika"), case_files("zika")
    last, lines = data.times[-1], files[1].read_text().splitlines(keepends=True)
    earlier, origins = data.up_to(last - 7), f"{last - 56:g}:{last - 7:g}:7"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "old.csv").write_text("".join(lines[: len(earlier) - len(data)]))
        whole_process(["fit", files[0], folder / "old.csv", "--out", folder / "run"], f"{name}/0")
        commands = {
            "fit": ["fit", *files],
            "backtest": ["backtest", *files, "--origins", origins, "--horizons", "1:7"],
            "fit, with a report": ["fit", *files, "--out", folder / "whole"],
            "update, with a report": ["update", folder / "run", files[1]],
        }
        row("", "seconds")
        for number, (what, command) in enumerate(commands.items(), 1):
            row(what, f"{whole_process(command, f'{name}/{number}')[0]:.1f}")
    posterior = jaxsmc.fit(0, model, earlier)
    posterior.update(0, data)
    row("fit, once compiled", f"{timed(lambda: jaxsmc.fit(1, model, data))[0]:.1f}")
    row("update, once compiled", f"{timed(lambda: posterior.update(1, data))[0]:.1f}")


if __name__ == "__main__":
    main()
