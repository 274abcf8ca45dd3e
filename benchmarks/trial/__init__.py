"""The parts of trials.py. They use only vardgpu's public names, so that any release can be tried.

trial = trials(half="choosing", faults=["sound"], small=True)[0]  # or find("sound-pipe-3")
case = build(trial)
result = vg.reconstruct(case.scan(rings=False), case.grid)
print(measures(case, result), score(case))
"""

from .cases import Case, build
from .faults import FAULTS
from .plan import HALVES, Trial, find, trials
from .scoring import OFF, OFF_IN_LOADING, measures, score

__all__ = [
    "FAULTS",
    "HALVES",
    "OFF",
    "OFF_IN_LOADING",
    "Case",
    "Trial",
    "build",
    "find",
    "measures",
    "score",
    "trials",
]
