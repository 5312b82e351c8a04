"""A Numba loop for each method: one start, analytic derivatives, no rules for odd cells.

Each takes the arrays [B, J] of a batch and returns its estimates. Constants are given the data's
type, since a bare literal would turn float32 arithmetic into float64.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.peers import inline, parallel

# These allocate nothing, so they can do without Numba's atomic reference counts.
scalar = numba.njit(fastmath=True, error_model="numpy", _nrt=False)
MAX_STEPS = 100


def over_problems(scratch: Callable[[int], tuple[int, int]]) -> Callable[..., Any]:
    """Runs ``solve(mean, variance, count, out, work)`` on all cores, given work's shape for J."""

    def decorate(function: Callable[..., None]) -> Callable[..., np.ndarray]:
        solve = scalar(function)

        @parallel
        def loop(mean: Any, variance: Any, count: Any, out: Any, work: Any) -> None:
            share = -(-len(mean) // len(work))
            for thread in numba.prange(len(work)):
                own = work[thread]
                for b in range(thread * share, min(len(mean), (thread + 1) * share)):
                    solve(mean[b], variance[b], count[b], out[b], own)

        def run(mean: np.ndarray, variance: np.ndarray, count: np.ndarray) -> np.ndarray:
            rows, columns = scratch(mean.shape[1])
            # Spare rows keep the threads out of each other's cache lines and prefetches.
            shape = (numba.get_num_threads(), rows + 1024 // columns + 1, columns)
            out = np.empty_like(mean)
            loop(mean, variance, count, out, np.zeros(shape, mean.dtype))
            return out

        return run

    return decorate


@inline
def _last_step(like: Any) -> Any:
    """A Newton step this small leaves an error of about its square."""
    return like.dtype.type(np.finfo(like.dtype).eps ** (1 / 3))


@inline
def _centre(mean: Any, variance: Any, count: Any, d: Any, v: Any) -> tuple[Any, Any]:
    """Fills in the deviations d from the plain average and their variances v, and sums d² and v."""
    average = square = noise = mean.dtype.type(0)
    for j in range(len(mean)):
        v[j] = variance[j] / count[j]
        average += mean[j]
        noise += v[j]
    average /= mean.dtype.type(len(mean))
    for j in range(len(mean)):
        d[j] = mean[j] - average
        square += d[j] * d[j]
    return square, noise


@over_problems(lambda cells: (2, cells))
def grr(mean: Any, variance: Any, count: Any, out: Any, work: Any) -> None:
    real, d, v = mean.dtype.type, work[0], work[1]
    noise, share = _centre(mean, variance, count, d, v)[1], real(1) / real(len(mean) - 1)
    for j in range(len(mean)):
        gap = -d[j] * real(len(mean)) * share
        out[j] = mean[j] + gap * v[j] / (v[j] + (noise - v[j]) * share * share + gap * gap)


@inline
def _ridge_penalty(d: Any, v: Any, noise: Any, count: Any, error: Any) -> Any:
    """(J − 1)λ, by Newton's method on the fixed point p = Σ n²w³/Σ n·error·w³, w = 1/(n + p)."""
    real = d.dtype.type
    share, above, below = real(1) / real(len(d) - 1), real(0), real(0)
    for j in range(len(d)):
        error[j] = ((d[j] * real(len(d))) ** 2 + noise - v[j]) * share * share / v[j]
        above += count[j]
        below += error[j]
    penalty = above / below
    for _ in range(MAX_STEPS):
        above = below = above_slope = below_slope = real(0)
        for j in range(len(d)):
            w = real(1) / (count[j] + penalty)
            weight = count[j] * w * w * w
            above += weight * count[j]
            below += weight * error[j]
            above_slope += weight * count[j] * w
            below_slope += weight * error[j] * w
        aim = above / below
        slope = below + real(3) * (above_slope - aim * below_slope)
        step = max((aim - penalty) * below / max(slope, real(0.2) * below), real(-0.7) * penalty)
        penalty += step
        if abs(step) <= _last_step(d) * penalty:
            break
    return penalty


@over_problems(lambda cells: (2, cells))
def ridge(mean: Any, variance: Any, count: Any, out: Any, work: Any) -> None:
    real, d, v = mean.dtype.type, work[0], work[1]
    penalty = _ridge_penalty(d, v, _centre(mean, variance, count, d, v)[1], count, out)
    lent = penalty * real(len(mean)) / real(len(mean) - 1)
    for j in range(len(mean)):
        out[j] = mean[j] - d[j] * lent / (count[j] + penalty)


@over_problems(lambda cells: (2, cells))
def sure(mean: Any, variance: Any, count: Any, out: Any, work: Any) -> None:
    """Newton's method from the moment estimate, on a slope that is linear for equal variances."""
    real, d, v = mean.dtype.type, work[0], work[1]
    zero, one, two = real(0), real(1), real(2)
    square, noise = _centre(mean, variance, count, d, v)
    noise /= real(len(d))
    tau2, centre = max(square / real(len(d) - 1) - noise, zero), zero
    for _ in range(MAX_STEPS):
        # With w = 1/(v + τ²), sums of wᵏ and wᵏd, and of v²wᵏ times 1, d and d².
        w1 = w2 = w3 = y1 = y2 = y3 = q2 = q3 = q4 = l2 = l3 = l4 = e3 = e4 = zero
        for j in range(len(d)):
            w, y = one / (v[j] + tau2), d[j]
            q = (v[j] * w) ** 2
            w1, w2, w3 = w1 + w, w2 + w * w, w3 + w * w * w
            y1, y2, y3 = y1 + w * y, y2 + w * w * y, y3 + w * w * w * y
            q2, q3, q4 = q2 + q, q3 + q * w, q4 + q * w * w
            l2, l3, l4 = l2 + q * y, l3 + q * w * y, l4 + q * w * w * y
            e3, e4 = e3 + q * w * y * y, e4 + q * w * w * y * y
        h = one / w1
        centre = y1 * h
        drift = (centre * w2 - y2) * h
        bend = two * (y3 - centre * w3 + drift * w2) * h
        e3, e4 = e3 - centre * (two * l3 - centre * q3), e4 - centre * (two * l4 - centre * q4)
        l2, l3 = l2 - centre * q2, l3 - centre * q3
        slope = q2 - e3 - drift * l2 + (q2 * w2 * h - two * q3) * h
        curve = real(3) * e4 + real(4) * drift * l3 - bend * l2 + drift * drift * q2 - two * q3
        curve += two * h * (real(3) * q4 - h * (two * q3 * w2 + q2 * (w3 - w2 * w2 * h)))
        step = max(-slope / max(curve + real(3) * slope * q4 / q3, real(0.2) * q3), -tau2)
        tau2, centre = tau2 + step, centre + drift * step
        if abs(step) <= _last_step(d) * (tau2 + noise):
            break
    for j in range(len(d)):
        out[j] = mean[j] - v[j] / (v[j] + tau2) * (d[j] - centre)


@over_problems(lambda cells: (3, cells))
def eb_trend(mean: Any, variance: Any, count: Any, out: Any, work: Any) -> None:
    """Newton's method on the REML score, from the moment estimate."""
    real, d, v, x = mean.dtype.type, work[0], work[1], work[2]
    zero, one, two = real(0), real(1), real(2)
    square, noise = _centre(mean, variance, count, d, v)
    noise /= real(len(d))
    for j in range(len(d)):
        x[j] = np.log(count[j] / count[0])
    tau2, step = max(square / real(len(d) - 1) - noise, zero), real(1e30)
    level = slope = x_mean = zero
    for _ in range(MAX_STEPS):
        w1 = wx = wy = wxx = wxy = zero
        for j in range(len(d)):
            out[j] = w = one / (v[j] + tau2)
            w1, wx, wy = w1 + w, wx + w * x[j], wy + w * d[j]
            wxx, wxy = wxx + w * x[j] * x[j], wxy + w * x[j] * d[j]
        h = one / w1
        x_mean, level = wx * h, wy * h
        g = one / max(wxx - wx * x_mean, real(1e-20))
        slope = (wxy - wx * level) * g
        if abs(step) <= _last_step(d) * (tau2 + noise):
            break
        # Sums of w² and w³ times products of the centred regressor z and the residual e.
        w2 = w3 = z2 = zz2 = zz3 = e2 = ez2 = ee2 = ee3 = zero
        for j in range(len(d)):
            w, z = out[j], x[j] - x_mean
            e, ww = d[j] - level - slope * z, w * w
            w2, z2, zz2 = w2 + ww, z2 + ww * z, zz2 + ww * z * z
            e2, ez2, ee2 = e2 + ww * e, ez2 + ww * e * z, ee2 + ww * e * e
            w3, zz3, ee3 = w3 + ww * w, zz3 + ww * w * z * z, ee3 + ww * w * e * e
        score = ee2 - w1 + w2 * h + zz2 * g
        fisher = w2 - two * (w3 * h + zz3 * g - z2 * z2 * h * g) + (w2 * h) ** 2 + (zz2 * g) ** 2
        curve = two * (ee3 - e2 * e2 * h - ez2 * ez2 * g - score * w3 / w2) - fisher
        step = max(score / max(curve, real(0.3) * fisher), -tau2)
        if step == 0:
            break
        tau2 += step
    for j in range(len(d)):
        out[j] = mean[j] - v[j] * out[j] * (d[j] - level - slope * (x[j] - x_mean))


@over_problems(lambda cells: (4, 2**cells))
def mallows(mean: Any, variance: Any, count: Any, out: Any, work: Any) -> None:
    """Dynamic programming over subsets, which takes fewer steps than listing the partitions."""
    real, rows, sums, gain, best = mean.dtype.type, work[0], work[1], work[2], work[3]
    within = dof = real(0)
    for j in range(len(mean)):
        within, dof = within + (count[j] - real(1)) * variance[j], dof + count[j] - real(1)
        bit, added = 1 << j, count[j] * (mean[j] - mean[0])
        for subset in range(bit):
            rows[bit + subset], sums[bit + subset] = rows[subset] + count[j], sums[subset] + added
    price, whole = real(2) * within / dof, (1 << len(mean)) - 1
    for subset in range(1, whole + 1):
        gain[subset] = sums[subset] ** 2 / rows[subset] - price
    # What is left beside the first cell's block never holds the first cell.
    for subset in range(2, whole, 2):
        rest = others = subset & (subset - 1)
        most = gain[subset]
        while rest:
            most, rest = max(most, gain[subset ^ rest] + best[rest]), (rest - 1) & others
        best[subset] = most
    while whole:
        rest = others = whole & (whole - 1)
        most, left = gain[whole], 0
        while rest:
            if gain[whole ^ rest] + best[rest] > most:
                most, left = gain[whole ^ rest] + best[rest], rest
            rest = (rest - 1) & others
        block, whole = whole ^ left, left
        centre = mean[0] + sums[block] / rows[block]
        for j in range(len(mean)):
            out[j] = centre if block >> j & 1 else out[j]


@inline
def _kernel_risk(penalty: Any, d: Any, v: Any, a: Any, count: Any) -> tuple[Any, Any, Any, Any]:
    """(A.8), and the sums Σλ, Σλd and Σλ²v through which it depends on the other cells."""
    lent = pulled = noise = risk = d.dtype.type(0)
    for j in range(len(d)):
        lent, pulled = lent + penalty[j], pulled + penalty[j] * d[j]
        noise += penalty[j] ** 2 * v[j]
    for k in range(len(d)):
        error = (pulled - lent * d[k]) ** 2 + (count[k] ** 2 - penalty[k] ** 2) * v[k] + noise
        risk += a[k] * error / (count[k] + lent - penalty[k]) ** 2
    return risk, lent, pulled, noise


@inline
def _cholesky_solve(matrix: Any, top: int, size: int, diagonal: Any, x: Any) -> bool:
    """Solves for x in place, with the strict upper triangle from row ``top`` on, if it is definite.

    The factor goes below the diagonal, and the reciprocals of its pivots on it.
    """
    for i in range(size):
        row = matrix[top + i]
        pivot, rest = diagonal[i], x[i]
        for j in range(i):
            above = matrix[top + j]
            entry = above[i]
            for k in range(j):
                entry -= row[k] * above[k]
            row[j] = entry = entry * above[j]
            pivot, rest = pivot - entry * entry, rest - entry * x[j]
        if pivot <= 0:
            return False
        row[i] = x.dtype.type(1) / np.sqrt(pivot)
        x[i] = rest * row[i]
    for i in range(size - 1, -1, -1):
        row = matrix[top + i]
        x[i] = solved = x[i] * row[i]
        for k in range(i):
            x[k] -= row[k] * solved
    return True


@over_problems(lambda cells: (14 + cells, cells))
def kernel(mean: Any, variance: Any, count: Any, out: Any, work: Any) -> None:
    """Projected Newton from the best ridge, with the exact Hessian of (A.8) on the free λ_j."""
    real, cells, top = mean.dtype.type, len(mean), 14
    zero, one, two, three = real(0), real(1), real(2), real(3)
    d, v, a, penalty, trial, free, gradient = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    )  # fmt: skip
    r, s, q, t, cross, diagonal, step = (
        work[7], work[8], work[9], work[10], work[11], work[12], work[13]
    )  # fmt: skip
    start = _ridge_penalty(d, v, _centre(mean, variance, count, d, v)[1], count, out)
    for j in range(cells):
        penalty[j], a[j] = start / real(cells - 1), one / v[j]
    risk, lent, pulled, noise = _kernel_risk(penalty, d, v, a, count)
    for _ in range(MAX_STEPS):
        # Cell k adds a·error/size² to the risk: r = a/size², s = r/size, q = s·error, t = q/size.
        r0 = r1 = r2 = s0 = s1 = s2 = q0 = t0 = zero
        for k in range(cells):
            w = one / (count[k] + lent - penalty[k])
            error = (pulled - lent * d[k]) ** 2 + (count[k] ** 2 - penalty[k] ** 2) * v[k] + noise
            rk = a[k] * w * w
            sk = rk * w
            r[k], s[k], q[k], t[k] = rk, sk, sk * error, sk * error * w
            r0, r1, r2 = r0 + rk, r1 + rk * d[k], r2 + rk * d[k] * d[k]
            s0, s1, s2 = s0 + sk, s1 + sk * d[k], s2 + sk * d[k] * d[k]
            q0, t0 = q0 + sk * error, t0 + sk * error * w
        size = 0
        for j in range(cells):
            own = penalty[j] * v[j]
            slope = d[j] * (pulled * r0 - lent * r1) - (pulled * r1 - lent * r2)
            slope += own * (r0 - r[j]) - (q0 - q[j])
            mixed = d[j] * (pulled * s0 - lent * s1) - (pulled * s1 - lent * s2) + own * (s0 - s[j])
            cross[j] = two * mixed + three * t[j] + d[j] * r1
            convex = (d[j] * r0 - two * r1) * d[j] + r2 + v[j] * (r0 - r[j])
            free[size], gradient[size], trial[size] = j, slope, convex
            diagonal[size] = convex - real(4) * mixed + three * (t0 - t[j])
            size += (penalty[j] > 0) | (slope < 0)
        for m in range(size):
            i, row = np.uint32(free[m]), work[top + m]
            for n in range(m + 1, size):
                j = np.uint32(free[n])
                of_i = s[i] * ((pulled - lent * d[i]) * (d[j] - d[i]) + penalty[j] * v[j])
                of_j = s[j] * ((pulled - lent * d[j]) * (d[i] - d[j]) + penalty[i] * v[i])
                row[n] = d[i] * d[j] * r0 + r2 + three * t0 - cross[i] - cross[j]
                row[n] += two * (of_i + of_j)
        shift = real(0.02)
        for _ in range(20):
            for m in range(size):
                step[m] = -gradient[m]
            if _cholesky_solve(work, top, size, diagonal, step):
                break
            for m in range(size):
                diagonal[m] += shift * trial[m]
            shift *= real(4)
        longest, length = zero, one
        for m in range(size):
            longest = max(longest, abs(step[m]))
        done = longest * real(cells) <= _last_step(d) * lent
        for _ in range(20):
            for j in range(cells):
                trial[j] = zero
            for m in range(size):
                j = np.uint32(free[m])
                trial[j] = max(penalty[j] + length * step[m], zero)
            reached, lent, pulled, noise = _kernel_risk(trial, d, v, a, count)
            if done or reached <= risk * (one + real(4 * np.finfo(d.dtype).eps)):
                break
            length *= real(0.5)
        for j in range(cells):
            penalty[j] = trial[j]
        if done or reached >= risk:
            break
        risk = reached
    for k in range(cells):
        out[k] = mean[k] + (pulled - lent * d[k]) / (count[k] + lent - penalty[k])


@inline
def _polygamma(x: float) -> tuple[float, float]:
    """ψ(x) − ln(x + 6) and ψ′(x), by six steps of the recurrence, in pairs, and the series."""
    t, u, odd = 1 / (x + 6), x * (x + 5), 2 * x + 5
    inverse, tt = 1 / (u * (u + 4) * (u + 6)), t * t
    a, b, c = (u + 4) * (u + 6) * inverse, u * (u + 6) * inverse, u * (u + 4) * inverse
    series = 1 / 12 - tt * (1 / 120 - tt * (1 / 252 - tt * (1 / 240 - tt / 132)))
    slope = t + tt * (0.5 + t * (1 / 6 - tt * (1 / 30 - tt * (1 / 42 - tt / 30))))
    slope += odd * odd * (a * a + b * b + c * c) - 2 * (a + b + c)
    return -odd * (a + b + c) - 0.5 * t - tt * series, slope


@inline
def _rising(shape: float, events: Any) -> tuple[float, float]:
    """The sums over cells of ψ(shape + events) − ψ(shape), less its logarithms, and of ψ′ so."""
    first, second = _polygamma(shape)
    first, second = -len(events) * first, -len(events) * second
    for j in range(len(events)):
        value, slope = _polygamma(shape + events[j])
        first, second = first + value, second + slope
    return first, second


def _conjugate(bounded: bool) -> Callable[..., np.ndarray]:
    """Newton's method in the prior's mean p and dispersion 1/M, from the moment estimates.

    The score cancels too far for float32, so the search is in float64 whatever the data's type.
    """

    @over_problems(lambda cells: (2, cells))
    def solve(mean: Any, variance: Any, count: Any, out: Any, work: Any) -> None:
        events, failures, c = work[0], work[1], 1.0 if bounded else 0.0
        p = rows = square = rise = 0.0
        for j in range(len(mean)):
            events[j] = mean[j] * count[j]
            failures[j] = count[j] - events[j]
            p, rows, square = p + events[j], rows + count[j], square + count[j] ** 2
        p /= rows
        for j in range(len(mean)):
            rise += (events[j] - count[j] * p) ** 2 - events[j] * (1 - 2 * c * p)
        dispersion = max(rise - c * rows * p * p, 0.0) / (square * p * (1 - c * p) + 1e-30)
        typical = len(mean) / rows
        for _ in range(MAX_STEPS if dispersion > 1e-4 * typical else 0):
            size, q = 1 / dispersion, 1 - c * p
            alpha, beta = p * size, q * size
            ga, haa = _rising(alpha, events)
            if bounded:
                gb, hbb = _rising(beta, failures)
                shared, hab = _rising(size, count)
                ga, gb, haa, hbb, hab = ga - shared, gb - shared, haa - hab, hbb - hab, -hab
                for j in range(len(mean)):
                    removed = (size + 6) / (size + 6 + count[j])
                    ga += np.log((1 + events[j] / (alpha + 6)) * removed)
                    gb += np.log((1 + failures[j] / (beta + 6)) * removed)
            else:
                gb = hab = hbb = 0.0
                for j in range(len(mean)):
                    w = 1 / (size + count[j])
                    ga += np.log((1 + events[j] / (alpha + 6)) * size * w)
                    gb, hab = gb + p - (alpha + events[j]) * w, hab + dispersion - w
                    hbb += (alpha + events[j]) * w * w - p * dispersion
            lp, lpp = size * (ga - c * gb), size * size * (haa - 2 * c * hab + c * hbb)
            lm, lmm = p * ga + q * gb, p * p * haa + 2 * p * q * hab + q * q * hbb
            lpm = ga - c * gb + size * (p * haa + (q - c * p) * hab - c * q * hbb)
            lm, lmm = lm - lpm * lp / lpp, lmm - lpm * lpm / lpp
            # The step in the dispersion as a share of it, along the ridge of the best p.
            change = -lm / max(-size * lmm - 2 * lm, abs(lm) / (2 + typical * size))
            change = max(change, -0.75)
            moved = max((lpm * size * change - lp) / lpp, -0.5 * p)
            p, dispersion = p + min(moved, 0.5 * q), dispersion * (1 + change)
            small = max(abs(change) / (1 + typical * size), abs(moved) / p) < _last_step(mean)
            if small or dispersion < 1e-4 * typical:
                break
        for j in range(len(mean)):
            out[j] = (p + dispersion * events[j]) / (1 + dispersion * count[j])

    return solve


beta_binomial, gamma_poisson = _conjugate(True), _conjugate(False)
