/* The rows x of the free inputs, as offsets from the domain's middle, with (x - lower e).(upper e - x) >= 0 for each.

On a ball, the squares of all rows also add up to at most the squared radius. `on_box` and `on_ball` are the
multipliers of these constraints after the last step. The gradient lies in the inputs' slots, and is overwritten.
*/
#include "lanes.h"

static const real MOMENTUM = 0.6;
static const real DAMPING = 10;       /* times a diagonal curvature, which misses that rows move together */
static const real MEMORY = 0.9;       /* how slowly a row forgets a strong pull, which keeps its next steps short */
static const real LEAST_PULL = 0.004; /* as a share of the mean, so that no multiplier is zero */
static const real EVEN_PULL = 0.02;   /* of the mean pull, which resists the steps of rows that feel almost none */
static const real SMALL = 1e-30;
static const int BALL_ROUNDS = 3;

/* Row i becomes `weight` times where its momentum takes it, plus `length` times its gradient. */
INLINE void move_row(int blocks, Rows rows, Rows previous, Rows gradient, int i, real weight, real length) {
    for (int block = 0; block < blocks; block++) {
        Lanes now = *at(rows, block, i), ahead = now + MOMENTUM * (now - *at(previous, block, i));
        *at(previous, block, i) = now;
        *at(rows, block, i) = weight * ahead + length * *at(gradient, block, i);
    }
}

INLINE void step_in_box(int blocks, const Sweeps *sweeps, real stride) {
    Inputs own = sweeps->inputs;
    int count = sweeps->network->inputs;
    Rows rows = rows_of(own.rows, count), previous = rows_of(own.previous, count);
    Rows gradient = rows_of(sweeps->pulls, sweeps->network->slots);
    real *squares = sweeps->spare, *factors = squares + count;
    for (int i = 0; i < count; i++) squares[i] = whole_product(gradient, gradient, blocks, i);
    real least = square(LEAST_PULL) * mean_value(squares, count) + SMALL;
    EACH (int i = 0; i < count; i++) {
        real length = root(squares[i] + least);
        own.on_box[i] = length / (2 * own.halves[i]);
        own.pull[i] = larger(length, MEMORY * own.pull[i] + (1 - MEMORY) * length);
    }
    real even = EVEN_PULL * mean_value(own.pull, count);
    EACH (int i = 0; i < count; i++)
        factors[i] = own.halves[i] / ((own.pull[i] + even) / stride + DAMPING * own.curvature[i] * own.halves[i]);
    for (int i = 0; i < count; i++) {
        move_row(blocks, rows, previous, gradient, i, 1, factors[i]);
        squares[i] = whole_product(rows, rows, blocks, i);
    }
    EACH (int i = 0; i < count; i++) factors[i] = smaller(1, own.halves[i] / (root(squares[i]) + SMALL));
    for (int block = 0; block < blocks; block++)
        for (int i = 0; i < count; i++) *at(rows, block, i) *= factors[i];
}

/* Per input, the share of (row / divisor - centre) that its box has room for. Returns the length of all rows then. */
static real fit_into_boxes(Inputs own, int count, const real *means, const real *spreads, real divisor, real *shrinks) {
    real total = 0, largest = own.has_box ? 0 : 1;
    _Pragma("omp simd reduction(+ : total)") for (int i = 0; i < count; i++) {
        real offset = means[i] / divisor - own.centres[i], spread = spreads[i] / square(divisor);
        shrinks[i] = clipped(own.halves[i] / (root(square(offset) + spread) + SMALL), largest, 1);
        total += square(own.centres[i] + offset * shrinks[i]) + spread * square(shrinks[i]);
    }
    return root(total);
}

/* Maximise gradient.x - stiffness |x - ahead|^2 / 2. Then x is a pull over a divisor, drawn into each input's box. */
INLINE void step_in_ball(int blocks, const Sweeps *sweeps, real stride) {
    Inputs own = sweeps->inputs;
    int count = sweeps->network->inputs;
    Rows rows = rows_of(own.rows, count), previous = rows_of(own.previous, count);
    Rows gradient = rows_of(sweeps->pulls, sweeps->network->slots);
    real *means = sweeps->spare, *spreads = means + count, *shrinks = means + 2 * count;
    for (int i = 0; i < count; i++) spreads[i] = whole_product(gradient, gradient, blocks, i);
    real natural = root(count * mean_value(spreads, count)) / own.radius + SMALL;
    real twice_ball = *own.on_ball > 0 ? 2 * *own.on_ball : natural;
    real stiffness = larger(twice_ball, natural / 2) / stride + DAMPING * mean_value(own.curvature, count);
    for (int i = 0; i < count; i++) {
        move_row(blocks, rows, previous, gradient, i, stiffness, 1);
        spreads[i] = spread_product(rows, rows, blocks, i);
        means[i] = mean_of(rows, i);
    }
    real divisor = 0, wanted = stiffness + twice_ball;
    for (int round = 0; round < BALL_ROUNDS; round++) {
        divisor = wanted;
        real length = fit_into_boxes(own, count, means, spreads, divisor, shrinks);
        wanted = larger(divisor * length / own.radius, stiffness + LEAST_PULL * natural);
    }
    *own.on_ball = (wanted - stiffness) / 2;
    for (int i = 0; i < count; i++) {
        own.on_box[i] = divisor * (1 / (shrinks[i] > 0 ? shrinks[i] : 1) - 1) / 2;
        for (int block = 0; block < blocks; block++) *at(rows, block, i) *= shrinks[i] / divisor;
        *at(rows, 0, i) += own.centres[i] * (1 - shrinks[i]) * MEAN_LANE;
    }
}

/* A projected step with momentum, of about `stride` times the size of the set. */
void step_inputs(const Sweeps *sweeps, real stride) {
    Rows gradient = rows_of(sweeps->pulls, sweeps->network->slots);
    for (int i = 0; i < sweeps->network->inputs; i++) *at(gradient, 0, i) += sweeps->inputs.goal[i] * MEAN_LANE;
    if (sweeps->inputs.has_ball) WITH_BLOCKS(sweeps->blocks, step_in_ball, sweeps, stride);
    else WITH_BLOCKS(sweeps->blocks, step_in_box, sweeps, stride);
}

/* The inputs' part of the objective, and the multipliers times what the rows leave of their constraints. */
double inputs_lagrangian(const Sweeps *sweeps) {
    Inputs own = sweeps->inputs;
    Rows rows = rows_of(own.rows, sweeps->network->inputs);
    double total = 0, all_squares = 0;
    for (int i = 0; i < sweeps->network->inputs; i++) {
        double mean = mean_of(rows, i), squares = whole_product(rows, rows, sweeps->blocks, i);
        double room = square(own.halves[i]) - square(own.centres[i]) + 2 * own.centres[i] * mean - squares;
        total += own.goal[i] * mean + own.on_box[i] * room;
        all_squares += squares;
    }
    return own.has_ball ? total + *own.on_ball * (square(own.radius) - all_squares) : total;
}
