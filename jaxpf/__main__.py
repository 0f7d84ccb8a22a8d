"""`python -m jaxpf`: fits the Nile's flows by particle gradients, beside the exact answer."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax

import jaxpf


def main() -> None:
    flows = jaxpf.datasets.nile()
    start = jaxpf.models.LocalLevel(q=200.0, r=30.0, initial_mean=1000.0, initial_scale=500.0)  # pyright: ignore[reportArgumentType]
    kalman = jaxpf.KalmanFilter()
    print("The local-level model on the Nile's flows, 1871 to 1970, from q = 200 and r = 30.\n")
    # Most of the time goes on compiling, which two threads can do at once.
    with ThreadPoolExecutor() as pool:
        exactly = pool.submit(jaxpf.fit, start, flows, kalman, progress=False)
        pf, key = jaxpf.ParticleFilter(2000), jax.random.key(0)
        by_particles = jaxpf.fit(start, flows, pf, key=key, progress=sys.stderr.isatty())
    fits = {"particle": by_particles, "Kalman": exactly.result()}
    print(f"{'':8}{'q':>8}{'s.e.':>7}{'r':>9}{'s.e.':>7}  exact log-likelihood there")
    for name, fitted in fits.items():
        model, errors = fitted.model, fitted.standard_errors
        exact = kalman.log_likelihood(model, flows)
        print(f"{name:8}{model.q:8.2f}{errors.q:7.1f}{model.r:9.2f}{errors.r:7.1f}  {exact:.4f}")
    print(f"\n{by_particles.verdict}")


if __name__ == "__main__":
    main()
