"""The data and estimates of the published models, from the installed pypomp package (MIT)."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pypomp

import jaxpf
from benchmarks.published_models import Dacca, Measles

FOLDER = Path(pypomp.__file__).parent / "data"
SCHOOL_TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]
ADMISSION = 251 / 365
DAY = 1 / 365.25


def dacca():
    """The model at its published maximum, the monthly deaths, and their timeline."""
    source = pypomp.models.dacca()
    p, table = estimates(source), source.covars
    model = Dacca(
        *(
            p[name]
            for name in ("gamma", "epsilon", "rho", "m", "delta", "c", "alpha", "beta_trend")
        ),
        log_beta=[p[f"bs{i}"] for i in range(1, 7)],
        log_omega=[p[f"omegas{i}"] for i in range(1, 7)],
        sigma=p["sigma"],
        tau=p["tau"],
        shares=[p[f"{name}_0"] for name in ("S", "I", "Y", "R1", "R2", "R3")],
    )
    covariates = {name: table[name].to_numpy() for name in ("trend", "dpopdt", "pop")}
    timeline = jaxpf.Timeline(
        source.ys.index,
        start=source.t0,
        max_dt=1 / 240,
        covariates=covariates | {"seasons": table.filter(like="seas").to_numpy()},
        covariate_times=pd.read_csv(FOLDER / "dacca/covart.csv").iloc[:, 1],
    )
    return model, source.ys["deaths"].to_numpy(), timeline


def measles(town="London"):
    """The model at its published maximum, the weekly cases, and their timeline."""
    source = measles_in_pypomp(town)
    p = estimates(source)
    shares = [p.pop(f"{name}_0") for name in "SEIR"]
    return Measles(**p, shares=shares), source.ys["cases"].to_numpy(), measles_timeline(town)


def measles_timeline(towns):
    """For one town, or for a list of them, with a column of each covariate for each."""
    sources = list(map(measles_in_pypomp, np.atleast_1d(towns).tolist()))
    covariates = {
        name: np.stack([own.covars[name] for own in sources], axis=1).reshape(-1, *np.shape(towns))
        for name in ("pop", "birthrate")
    }

    def in_term(t):
        return np.any([(a <= t % 1 / DAY) & (t % 1 / DAY <= b) for a, b in SCHOOL_TERMS], axis=0)

    calendar = {"in_term": in_term, "is_admission": lambda t: abs(t % 1 - ADMISSION) < DAY / 2}
    return jaxpf.Timeline(
        sources[0].ys.index,
        start=sources[0].t0,
        max_dt=DAY,
        covariates=covariates | calendar,
        covariate_times=sources[0].covars.index,
    )


@functools.cache
def measles_in_pypomp(town):
    row = pd.read_csv(FOLDER / "uk_measles/AK_mles.csv", index_col="town").loc[town]
    theta = pypomp.PompParameters(row.drop(["loglik", "loglik.sd", "delay"]).to_dict())
    return pypomp.models.UKMeasles.pomp(town, theta, model="001", clean=True)


def estimates(source):
    return {name: float(value) for name, value in source.theta[0].items()}
