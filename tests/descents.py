"""One level of the default's descent, for what looks at single iterations."""

from dataclasses import replace
from functools import partial

import numpy as np

from lddmm_torch.images.components import Components
from lddmm_torch.images.pair import prepare
from lddmm_torch.images.prepare.normalise import prepare_pair
from lddmm_torch.images.prepare.pair import load_subjects
from lddmm_torch.images.selection import select
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.start.evidence import Start
from lddmm_torch.strings.stepper import Schedule


class Descent:
    """From rest, on the finest level. `iterate` takes the step whose numbers `search.numbers` holds."""

    def __init__(self, images, device, iterations):
        settings = Settings(init="none", iterations=(iterations,))
        subjects = load_subjects(*({"source": image} for image in images), settings)
        pair = prepare(*prepare_pair(*subjects, settings), settings, Components(), device)
        selection = select(pair, Start(np.eye(4), ""))
        stage = replace(selection.plan.stages[-1], iterations=iterations)
        problem = selection.solver.problem(stage)
        self.state = problem.at_rest()
        problem.mismatch.calibrate(problem.nodes(self.state))
        stepper = selection.solver._stepper(selection.plan, problem, stage, "beg")
        self.search = stepper.start(problem, Schedule(iterations, False, 0))
        self.search.prepare(self.state)
        self.iterate = partial(self.search.iterate, self.state, partial(problem.evaluate, noise=None))

    def finished(self, iterate):
        """The state, once that has taken all steps but the first."""
        for numbers in self.search.table[1:]:
            self.search.numbers.copy_(numbers)
            iterate()
        return self.state
