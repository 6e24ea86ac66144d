"""The channel of `walls` in Dedalus, which has an environment of its own. Prints its times and the final wall shear."""

import json
import logging
import sys
import time

import dedalus.public as d3
import numpy as np


def run(scheme: str, waves: int, polynomials: int, viscosity: float, step: float, steps: int) -> dict[str, float]:
    coordinates = d3.CartesianCoordinates("x", "y")
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    along = d3.RealFourier(coordinates["x"], size=2 * waves, bounds=(0, 2 * np.pi), dealias=3 / 2)
    across = d3.ChebyshevT(coordinates["y"], size=polynomials, bounds=(0, 2), dealias=3 / 2)
    u, p = distributor.VectorField(coordinates, bases=(along, across)), distributor.Field(bases=(along, across))
    tau_1, tau_2 = (distributor.VectorField(coordinates, bases=along) for _ in range(2))
    tau_p = distributor.Field()
    ex, ey = coordinates.unit_vector_fields(distributor)
    gradient = d3.grad(u) + ey * d3.Lift(tau_1, across.derivative_basis(1), -1)
    tau_term = d3.Lift(tau_2, across.derivative_basis(1), -1)

    problem = d3.IVP([u, p, tau_1, tau_2, tau_p])
    viscous = viscosity * d3.div(gradient)
    problem.add_equation((d3.dt(u) - viscous + d3.grad(p) + tau_term, 2 * viscosity * ex - u @ d3.grad(u)))
    for constraint in (d3.trace(gradient) + tau_p, u(y=0), u(y=2), d3.integ(p)):
        problem.add_equation((constraint, 0))
    solver = problem.build_solver(getattr(d3, scheme))

    x, y = distributor.local_grids(along, across)
    u["g"][0] = y * (2 - y) * (1 + 0.8 * (1 - y) * np.cos(x))
    u["g"][1] = 0.2 * (y * (2 - y)) ** 2 * np.sin(x)
    times = []
    for _ in range(steps):
        start = time.process_time()
        solver.step(step)
        times.append(time.process_time() - start)
    shear = d3.Differentiate(u @ ex, coordinates["y"])(x=0, y=0).evaluate()["g"].item()
    return {"seconds": float(np.quantile(times, 0.1)), "shear": shear}


if __name__ == "__main__":
    logging.disable(logging.INFO)
    print(json.dumps({scheme: run(scheme, **json.loads(sys.argv[1])) for scheme in ("RK222", "SBDF2")}))
