"""Many fits at once."""

import numpy as np
import pytest

from jaxsmc import FitError, fit_many
from jaxsmc.kernels.backend import CPU_LAYOUT
from jaxsmc.kernels.programs import Variant
from jaxsmc.runtime.interleaving import InterleavedWorkers
from jaxsmc.runtime.workers import Stack, Task
from tests.common import SIR_DATA, assert_matches, sir, sir_data, sir_posterior, warns

VARIANT = Variant(None, CPU_LAYOUT)


def double(_, number):
    return 2 * number


def negate(_, number):
    return -number


def compute(workers, program, numbers):
    tasks = [Task(lambda number=given: np.int32(number), lambda result: {"result": result[None]}) for given in numbers]
    return workers.run(program, VARIANT, tasks)["result"].tolist()


def test_each_fit_gets_its_own_results_from_shared_calls(monkeypatch):
    workers, results, stacks, digests = InterleavedWorkers(), {}, [], Stack.digests
    monkeypatch.setattr(Stack, "digests", lambda stack: stacks.append(len(stack.tasks)) or digests(stack))

    def work(item):
        results[item] = compute(workers, negate, compute(workers, double, range(item, item + 1 + item % 40)))

    workers.interleave(work, range(300))
    assert results == {item: [-2 * number for number in range(item, item + 1 + item % 40)] for item in range(300)}
    assert np.mean(stacks) > 0.8 * workers.stack_size


def test_hard_fits_do_not_stall_an_easy_one_that_needs_another_program():
    workers, finished = InterleavedWorkers(), []

    def work(item):
        compute(workers, *((negate, [1]) if item == "easy" else (double, range(300 * workers.stack_size))))
        finished.append(item)

    workers.interleave(work, ["hard"] * 8 + ["easy"])
    assert finished[0] == "easy"


def test_a_lone_fit_fills_stacks_with_its_pieces_and_keeps_their_failures(monkeypatch):
    workers, found, stacks, digests = InterleavedWorkers(), [], [], Stack.digests
    monkeypatch.setattr(Stack, "digests", lambda stack: stacks.append(len(stack.tasks)) or digests(stack))

    def piece(number):
        if (doubled := compute(workers, double, [number])[0]) > 1000:
            raise FitError(str(doubled))
        return doubled

    def work(_):
        found.extend(workers.overlap(piece, range(200)))
        with pytest.raises(FitError, match=r"^1002$"):
            workers.overlap(piece, range(490, 510))

    workers.interleave(work, [None])
    assert found == list(range(0, 400, 2))
    assert np.mean(stacks) > 3


def test_a_kernel_that_fails_spoils_only_the_fits_that_called_it():
    workers, results = InterleavedWorkers(), {}

    def refuse(*_):
        raise FitError("refused")

    def work(item):
        try:
            results[item] = compute(workers, refuse if item % 2 else double, [item])
        except FitError as error:
            results[item] = str(error)

    workers.interleave(work, range(4))
    assert results == {0: [0], 1: "refused", 2: [4], 3: "refused"}


def test_an_interruption_unwinds_every_fit():
    workers, unwound = InterleavedWorkers(), set()

    def work(item):
        try:
            while compute(workers, double, [item]) != [6]:
                pass
            raise KeyboardInterrupt
        finally:
            unwound.add(item)

    with pytest.raises(KeyboardInterrupt):
        workers.interleave(work, range(5))
    assert unwound == set(range(5))


@pytest.mark.slow
def test_fit_many_reports_each_failure_in_its_place():
    impossible, unreadable = {**SIR_DATA, "S": [20, 17, 18, 8, 6]}, {**SIR_DATA, "S": [20, -1, 1, 1, 1]}
    short = {name: cells[:3] for name, cells in SIR_DATA.items()}
    with warns("2 of 6 data sets failed"):
        results = fit_many(
            0, sir(), [SIR_DATA, impossible, sir_data(hidden=True), unreadable, short, SIR_DATA], ess=2000
        )
    assert_matches(results[0], sir_posterior())
    assert_matches(results[2], sir_posterior(hidden=True))
    assert isinstance(results[1], FitError) and len(results[1].posterior.steps) == 1
    assert isinstance(results[3], FitError) and "row 2, column 'S'" in str(results[3])
    assert len(results[4].steps) == 2
    assert results[5].mean != results[0].mean


@pytest.mark.slow
def test_a_result_depends_on_no_other_data_set_and_more_sets_never_recompile(compilations):
    options = {"ess": 200, "proposal": "guided"}
    (alone,) = fit_many(3, sir(), [SIR_DATA], **options)
    compilations.clear()
    others = [{"time": [1, 2, 4][:rows], "S": [50, 40, 22][:rows], "I": [2, 9, 11][:rows]} for rows in (2, 3) * 6]
    among = fit_many(3, sir(), [SIR_DATA, *others], **options)[0]
    assert np.array_equal(alone.log_weights, among.log_weights)
    assert not compilations
    assert fit_many(3, sir(), []) == []
