"""`particles`, as a program for its own environment. It answers each line that it reads."""

import json
import sys

import numpy as np
import particles
from particles import distributions as dists
from particles import state_space_models as ssm
from scipy import stats

from benchmarks.race.workloads import MATRIX, PARAMETERS, Workload, epidemic_day


class Linear(ssm.StateSpaceModel):
    def PX0(self):
        return dists.MvNormal(np.zeros(10), self.q, np.eye(10))

    def PX(self, t, xp):
        return dists.MvNormal(xp @ MATRIX.T, self.q, np.eye(10))

    def PY(self, t, xp, x):
        return dists.MvNormal(x, self.r, np.eye(10))


class Epidemic(particles.FeynmanKac):
    def __init__(self, ys):
        super().__init__(len(ys))
        self.ys = ys

    def M0(self, N):
        return self.M(0, np.tile([99_800, 200, 0], (N, 1)))

    def M(self, t, xp):
        draw = lambda _, count, probability: np.random.binomial(count, probability)  # noqa: E731
        return np.stack(epidemic_day(draw, xp[:, 0], xp[:, 1], **PARAMETERS["epidemic"]), axis=1)

    def logG(self, t, xp, x):
        return stats.poisson.logpmf(self.ys[t], 0.1 * x[:, 2] + 1)


def log_likelihood(workload, data):
    def problem(ys):
        if workload.model == "epidemic":
            return Epidemic(ys)
        model = ssm.StochVol if workload.model == "volatility" else Linear
        return ssm.Bootstrap(ssm=model(**PARAMETERS[workload.model]), data=ys)

    settings = {"N": workload.num_particles, "ESSrmin": workload.threshold}
    if not workload.num_datasets:
        smc = particles.SMC(fk=problem(data), **settings)
        smc.run()
        return smc.logLt
    problems = [problem(ys) for ys in data]
    runs = particles.multiSMC(
        fk=problems, nruns=1, nprocs=0, out_func=lambda s: s.logLt, **settings
    )
    return sum(run["output"] for run in runs)


if __name__ == "__main__":
    data = {}
    for line in sys.stdin:
        workload = Workload(*json.loads(line))
        if workload not in data:
            data[workload] = workload.data().astype(float)
        print(log_likelihood(workload, data[workload]), flush=True)
