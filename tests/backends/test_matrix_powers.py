"""The matrix-powers kernel's order, played through on a record of which rows each step has done."""

import numpy as np
import pytest

from xsketch._backends.cpu.matrix_powers import phases


def play(plan, steps, n, bandwidth, grain):
    """Each thread sees only its own work and that of earlier phases."""
    done = np.zeros((steps, n), int)
    for phase in plan:
        before = done.copy()
        for tasks in phase:
            own = before.copy()
            for step, first, last in tasks.tolist():
                assert first % grain == 0
                assert last % grain == 0 or last == n
                needed = np.arange(first - bandwidth, last + bandwidth) % n
                assert step == 0 or own[step - 1, needed].all()
                own[step, first:last] += 1
            done += own - before
    return done


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_each_step_does_each_row_once_and_after_those_that_it_reads(threads):
    generator = np.random.default_rng(threads)
    swept = 0
    for _ in range(100):
        n = generator.integers(500, 5000)
        steps = generator.integers(1, 14)
        grain = generator.choice([1, 3, 16])
        bandwidth = int(n ** generator.random())
        cuts = np.sort(generator.choice(np.arange(1, n // grain), threads - 1, replace=False))
        plan = phases(steps, [0, *(cuts * grain), n], bandwidth, 2000.0, grain)
        assert (play(plan, steps, n, bandwidth, grain) == 1).all()
        swept += (np.diff(plan[0][0][:, 0]) < 0).any()
    assert swept > 15
