"""The Heun step, its tangent and its exact transpose, compiled, on up to `lanes` rows at a time.

All integer arguments other than counts are addresses; 0 stands for "none". `base` holds the fields of the
state about which a derivative is taken.
"""

from .._core.jit import REAL, add, call, clear, complexes, copy, indices, inner, leaf, reals
from .._spectral.transform import analyse, synthesise
from .engine import engine_at, sparse_at


@leaf
def lift(engine: int, multiplier: int, states: int, rows: int, fields: int) -> None:
    """The fields of states. Without a grid they are the states themselves."""
    if multiplier:
        synthesise(multiplier, states, rows, fields)
    else:
        copy(fields, states, rows * engine_at(engine).size)


@leaf
def finish(engine: int, kernel: int, fields: int, base: int, weight: int, rows: int, multiplier: int, out: int) -> None:
    """Apply a pointwise kernel to fields, and bring the result back to states."""
    e = engine_at(engine)
    call(kernel, (fields, e.products if multiplier else out, base, weight, e.parameters, rows, e.points))
    if multiplier:
        clear(out, rows * e.size)
        analyse(multiplier, e.products, rows, out)


@leaf
def add_transposed_jacobian(engine: int, states: int, rows: int, base: int, fields: int, total: int) -> None:
    """Add ∇nᵀ of states to `total`. Their fields are left in `fields`."""
    e = engine_at(engine)
    lift(engine, e.outer, states, rows, fields)
    call(e.adjoint, (fields, e.products, base, 0, e.parameters, rows, e.points))
    if e.inner:
        analyse(e.inner, e.products, rows, total)
    else:
        add(total, 1.0, e.products, rows * e.size)


@inner
def hessian(engine: int, states: int, rows: int, base: int, weight: int, out: int) -> None:
    """(∇∇n, p) applied to states, where `weight` holds the fields of p."""
    e = engine_at(engine)
    lift(engine, e.inner, states, rows, e.first)
    finish(engine, e.hessian, e.first, base, weight, rows, e.inner, out)


@inner
def turn(engine: int, states: int, rows: int, sense: float) -> None:
    """Multiply by the phase of the integrating factor, or by its conjugate if `sense` is −1."""
    e = engine_at(engine)
    if e.phase:
        phase, half = complexes(e.phase), e.size // 2
        for row in range(rows):
            x = complexes(states + REAL * row * e.size)
            for i in range(half):
                x[i] *= complex(phase[i].real, sense * phase[i].imag)


@inner
def inject(matrix: int, noise: int, noise_stride: int, states: int, size: int, rows: int) -> None:
    """Add a sparse matrix times each row of `noise` to the rows of `states`."""
    w = sparse_at(matrix)
    place, column, value = indices(w.rows), indices(w.columns), reals(w.values)
    x, xi = reals(states), reals(noise)
    if rows == 1:
        for n in range(w.count):
            x[place[n]] += value[n] * xi[column[n]]
        return
    for n in range(w.count):
        i, j, factor = place[n], column[n], value[n]
        for row in range(rows):
            x[row * size + i] += factor * xi[row * noise_stride + j]


@inner
def extract(matrix: int, noise: int, noise_stride: int, states: int, size: int, rows: int) -> None:
    """The transpose of `inject`: adds to `noise`."""
    w = sparse_at(matrix)
    place, column, value = indices(w.rows), indices(w.columns), reals(w.values)
    for row in range(rows):
        x, xi = reals(states + REAL * row * size), reals(noise + REAL * row * noise_stride)
        for n in range(w.count):
            xi[column[n]] += value[n] * x[place[n]]


@inner
def advance(
    engine: int, states: int, rows: int, matrix: int, noise: int, noise_stride: int, base: int, first: int, second: int
) -> None:
    """One step in place: of the equation, or of its tangent if `base` gives the fields of both stages.

    The fields of the two stages of this step are left in `first` and `second`.
    """
    e = engine_at(engine)
    size, dt = rows * e.size, e.dt
    kernel = e.tangent if base else e.value
    u, stage, slope, decay = reals(states), reals(e.stage), reals(e.slope), reals(e.decay)
    lift(engine, e.inner, states, rows, first)
    finish(engine, kernel, first, base, 0, rows, e.outer, e.slope)
    # `states` keeps u′ − u* + dt/2 n(u*) = dt/2 E n(u), so that the noise is added only once.
    for i in range(size):
        change = dt * decay[i] * slope[i]
        stage[i] = decay[i] * u[i] - change
        u[i] = 0.5 * change
    turn(engine, e.stage, rows, 1.0)
    turn(engine, states, rows, 1.0)
    if noise:
        inject(matrix, noise, noise_stride, e.stage, e.size, rows)
    lift(engine, e.inner, e.stage, rows, second)
    finish(engine, kernel, second, base + REAL * e.inputs * e.points, 0, rows, e.outer, e.slope)
    for i in range(size):
        u[i] += stage[i] - 0.5 * dt * slope[i]


@inner
def retreat(
    engine: int,
    states: int,
    rows: int,
    matrix: int,
    noise: int,
    noise_stride: int,
    base: int,
    first: int,
    second: int,
    source_first: int,
    source_second: int,
) -> None:
    """The transpose of the tangent step, in place. Adds the derivative by the noise to `noise`.

    `first` and `second` receive the fields of the weights that multiply n(u) and n(u*). The sources are
    added to the derivatives by u and u*: they turn this into the second-order adjoint.
    """
    e = engine_at(engine)
    size, dt = rows * e.size, e.dt
    z, stage, decay = reals(states), reals(e.stage), reals(e.decay)
    for i in range(size):
        stage[i] = -0.5 * dt * z[i]
    add_transposed_jacobian(engine, e.stage, rows, base + REAL * e.inputs * e.points, second, states)
    if source_second:
        add(states, 1.0, source_second, size)
    if noise:
        extract(matrix, noise, noise_stride, states, e.size, rows)
    for i in range(size):
        stage[i] = decay[i] * (-stage[i] - dt * z[i])
        z[i] *= decay[i]
    turn(engine, e.stage, rows, -1.0)
    turn(engine, states, rows, -1.0)
    add_transposed_jacobian(engine, e.stage, rows, base, first, states)
    if source_first:
        add(states, 1.0, source_first, size)
