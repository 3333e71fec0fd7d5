"""The host's random numbers."""

import numpy as np
import pytest
from scipy import stats

from jaxsmc import fit
from jaxsmc.runtime.random_streams import Streams
from tests.common import SIR_DATA, sir


def test_each_law_over_small_and_large_blocks():
    streams = Streams(0)
    assert stats.kstest(np.concatenate([streams.uniform(700) for _ in range(30)]), "uniform").pvalue > 1e-3
    assert stats.kstest(streams.normal(200, 200).ravel(), "norm").pvalue > 1e-3
    assert stats.kstest((streams.student(5, 20_000, 3) ** 2).mean(axis=1), stats.f(3, 5).cdf).pvalue > 1e-3


def test_no_number_is_given_twice_and_a_key_fixes_them():
    root = Streams(1)
    drawn = [stream.normal(300) for stream in (root, root, root.child("a"), root.child("a", 1), root.child("b"))]
    assert len(np.unique(drawn)) == 1500
    assert np.array_equal(drawn[2], Streams(1).child("a").normal(300))


def test_resampling_and_jitter_need_no_numpy_generator(monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", lambda *_: pytest.fail("NumPy's generator was used"))
    assert fit(0, sir(), SIR_DATA, 200, method="liu-west").ess >= 200


def test_no_key_is_repeated():
    root = Streams(3)
    streams = [root, *(root.child(label, index) for label in ("row", "round") for index in range(20))]
    keys = {tuple(stream.key()) for stream in streams for _ in range(20)} | {tuple(stream.words) for stream in streams}
    assert len(keys) == 41 * 21
