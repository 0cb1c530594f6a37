// The scheme in mass coordinates, as schemes/lagrangian/rules.py has it. A thread takes one member through its rounds.
//
// The table has a column for each member, so a warp's reads lie side by side. Its rows are the member's fields, then
// A's constants, then each field of the cells.

struct Column {
    double* top;
    size_t members;
    int cells;

    INLINE double& operator()(Member field) const { return top[field * members]; }
    INLINE double& operator()(Cell field, int c) const {
        return top[(MEMBER_FIELDS + DIFFUSION_CONSTANTS + size_t(field) * cells + c) * members];
    }
};

struct Step {
    double length, memory, weight;

    INLINE double explicit_part(const Column& x, int c) const {
        return x(WIDTH, c) + memory * (x(WIDTH, c) - x(PREVIOUS, c)) + weight * x(DRIFT, c);
    }
};

struct Sums {
    double defect, variation, crowding, length, to_centre;
};

INLINE void solve_for_pressure(const Column& x, const Step& step) {
    double factor = 0, known = 0;
    for (int c = 0; c < x.cells; ++c) {
        const double left = step.weight * x(LEFT, c), right = step.weight * x(RIGHT, c);
        const double per_pivot = 1 / (x(GIVE, c) + left + right - left * factor);
        known = (x(REST, c) - step.explicit_part(x, c) + left * known) * per_pivot;
        x(FACTOR, c) = factor = right * per_pivot;
        x(NEW_PRESSURE, c) = known;
    }
    for (int c = x.cells - 2; c >= 0; --c) x(NEW_PRESSURE, c) = known = x(NEW_PRESSURE, c) + x(FACTOR, c) * known;
}

INLINE Sums revise(const Column& x, const Step& step, const double* constants) {
    const double base = x(BASE), noise = x(NOISE), softness = x(SOFTNESS);
    const bool damped = x(ROUND) >= FREE_ROUNDS, secant = x(ROUND) >= SECANT_ROUNDS;
    Sums sums{};
    double before = 0, p = x(NEW_PRESSURE, 0), change = 0;
    for (int c = 0; c < x.cells; ++c) {
        const double after = c + 1 < x.cells ? x(NEW_PRESSURE, c + 1) : 0;
        const double left = step.weight * x(LEFT, c), right = step.weight * x(RIGHT, c);
        const double old = x(POINT, c), move = x(MOVE, c), mass = x(MASS, c), least = x(LEAST, c);
        const double width = x(GIVE, c) < left + right
                                 ? x(REST, c) - x(GIVE, c) * p
                                 : step.explicit_part(x, c) + left * (p - before) + right * (p - after);
        double point = lesser(greater(width, old * (1 / STRIDE)), old * STRIDE);
        if (damped && (point - old) * move < -0.5 * (move * move)) point = old - 0.5 * move;
        if (!(mass > 0)) point = width;

        const double held = greater(point, least), u = mass / held;
        const double pressure = diffusion(greater(u, NEAR_ZERO), constants) - base;
        const double steepness = greater(slope(greater(u, NEAR_ZERO), constants), 0.0);
        double give = point <= least ? softness * least : held / greater(steepness * u, FLAT);
        const double moved = fabs(point - old), risen = fabs(pressure - x(AT_POINT, c));
        if (secant && risen > 100 * noise && moved < give * risen) give = moved / risen;
        const double rest = give * pressure + held;
        x(AT_POINT, c) = pressure;
        x(NEW_WIDTH, c) = width, x(POINT, c) = point, x(MOVE, c) = point - old, x(GIVE, c) = give, x(REST, c) = rest;

        const double off = greater(0.0, fabs(pressure - p) - noise) * lesser(give, left + right);
        sums.defect += (point <= least ? fabs(rest - give * p - point) : off) + fabs(width - point);
        sums.variation += fabs(p - x(PRESSURE, c) - change);
        sums.crowding += mass * u, sums.length += width, sums.to_centre += width * x(LEVER, c);
        change = p - x(PRESSURE, c), before = p, p = after;
    }
    sums.variation += fabs(change);
    return sums;
}

INLINE void take_step(const Column& x, const Step& step, const Sums& sums, double time) {
    for (int c = 0; c < x.cells; ++c)
        x(PREVIOUS, c) = x(WIDTH, c), x(WIDTH, c) = x(NEW_WIDTH, c), x(PRESSURE, c) = x(NEW_PRESSURE, c);
    x(TIME) = time, x(LAST_STEP) = step.length, x(LONGEST) = greater(x(LONGEST), step.length);
    x(DENSITY) = lesser(sums.crowding / x(TOTAL), x(DENSEST));
    x(STEPS) += 1;
    if (sums.length - sums.to_centre + x(SPEED) * time > x(ROOM_RIGHT)) x(ENDING) = AT_RIGHT;
    if (sums.to_centre - x(SPEED) * time > x(ROOM_LEFT)) x(ENDING) = AT_LEFT;
}

extern "C" __global__ void advance_particles(double* table, const int* budgets, int members, int cells, double target) {
    const int member = blockIdx.x * blockDim.x + threadIdx.x;
    if (member >= members) return;
    const Column x{table + member, size_t(members), cells};
    double constants[DIFFUSION_CONSTANTS + 1];
#pragma unroll
    for (int i = 0; i < DIFFUSION_CONSTANTS; ++i) constants[i] = x.top[(MEMBER_FIELDS + i) * x.members];

    for (int budget = budgets[member]; budget > 0 && x(TIME) < target && x(ENDING) == GOING; --budget) {
        const double remaining = target - x(TIME);
        const double wanted = lesser(x(STEP), lesser(x(MOST_STEP), x(MOST_SHARE) * target));
        const double count = greater((remaining / wanted + 0.499999) + ROUNDER - ROUNDER, 1.0);
        const double length = remaining / count, ratio = length / x(LAST_STEP);
        const Step step{length, ratio * ratio / (1 + 2 * ratio), length * (1 + ratio) / (1 + 2 * ratio)};
        solve_for_pressure(x, step);
        const Sums sums = revise(x, step, constants);

        const double scale = x(DENSITY) / x(TOTAL), error = length * sums.variation * scale / (x(TOTAL) * x(TOLERANCE));
        const bool converged = sums.defect * scale < CONVERGED && sums.variation >= 0;
        const bool taken = converged && error <= REFUSED_ABOVE, over = converged || x(ROUND) >= ROUNDS_A_STEP - 1;
        x(ROUND) = over ? 0 : x(ROUND) + 1;
        x(REFUSED) = taken ? 0 : x(REFUSED) + over;
        if (over) x(STEP) = length * (converged ? factor_for(error) : 0.5);
        if (x(REFUSED) > MOST_REFUSED || x(ROUNDS) > x(MOST_ROUNDS)) x(ENDING) = STUCK;
        x(ROUNDS) += 1;
        if (taken) take_step(x, step, sums, count < 1.5 ? target : x(TIME) + length);
    }
}
