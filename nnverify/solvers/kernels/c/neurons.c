/* The open neurons of one layer in the sweeps: their rows and their multipliers.

With the multipliers held fixed, a neuron is linear in both directions. With g the gradient at h, y that at z, and e
the unit vector of the mean:

    h = slope z + (g + on_gap e) / (2 gate),        y = slope g + 2 bend z + on_input e.
*/
#include "closed_form.h"

/* Each row counts as having a little spread of its own, its blur. That keeps the multipliers finite and steady. */
static const real GRADIENT_BLUR = 0.022;
static const real SHARED_BLUR = 0.1; /* of the layer's mean square, for a neuron with almost no gradient */
static const real LEAST_ROOM = 1e-3; /* of the squared width, for a neuron at the edge of its range */
static const real MEAN_RATE = 1.0;   /* of the mean's multiplier, in typical gradients per width that it is outside */
static const real SPLIT_GATE = 1e4;  /* a split neuron's h is its slope times z, so a large gate costs nothing */

INLINE InnerProducts products_of(Neurons own, int i) {
    return (InnerProducts){own.z_mean[i], own.g_mean[i], own.zz[i], own.gz[i], own.gg[i]};
}

static real mean_square_of_gradients(Neurons own, int first, int end) {
    real sum = 0;
    _Pragma("omp simd reduction(+ : sum)") for (int i = first; i < end; i++) sum += own.gg[i] + square(own.g_mean[i]);
    return sum / larger(end - first, 1);
}

/* With range cuts, the multipliers are those of the gate, the upper cut and the lower cut, and a signed one for the
mean of z. That the mean lies in the range follows from the cuts, but only as a wall. Its own multiplier keeps z away
from it. A neuron that a search has split is linear, and has only that multiplier. */
static void respond_with_cuts(Neurons own, size_t count, int first, int end, real rate) {
    real *gate = own.multipliers, *upper_cut = gate + count, *lower_cut = gate + 2 * count, *on_mean = gate + 3 * count;
    if (rate > 0) {
        real typical = root(mean_square_of_gradients(own, first, end));
        EACH (int i = first; i < end; i++) {
            real upper = own.upper[i], depth = own.depth[i], mean = own.z_mean[i];
            Cuts best = best_cuts(products_of(own, i), upper, depth);
            upper_cut[i] += rate * ((own.is_split[i] > 0 ? 0 : best.upper) - upper_cut[i]);
            lower_cut[i] += rate * ((own.is_split[i] > 0 ? 0 : best.lower) - lower_cut[i]);
            real step = MEAN_RATE * typical / (upper + depth);
            on_mean[i] = larger(on_mean[i] - step * (mean + depth), 0) + smaller(on_mean[i] + step * (upper - mean), 0);
        }
    }
    EACH (int i = first; i < end; i++) {
        real lift = upper_cut[i] * own.upper[i] + lower_cut[i] * own.depth[i];
        gate[i] = best_gate(products_of(own, i), lower_cut[i] - upper_cut[i], lift);
    }
}

static void terms_with_cuts(Neurons own, const real *multipliers, size_t count, int first, int end) {
    EACH (int i = first; i < end; i++) {
        real gate = multipliers[i], upper_cut = multipliers[count + i], lower_cut = multipliers[2 * count + i];
        real on_mean = multipliers[3 * count + i], upper = own.upper[i], depth = own.depth[i];
        real slope = R(0.5) + (lower_cut - upper_cut) / (2 * gate), split_slope = upper > depth ? 1 : 0;
        real on_gap = upper_cut * upper + lower_cut * depth;
        real bend = gate * square(slope) - lower_cut, on_input = slope * on_gap - lower_cut * depth;
        bool is_split = own.is_split[i] > 0;
        own.terms.slope[i] = is_split ? split_slope : slope;
        own.terms.gate[i] = (is_split ? SPLIT_GATE : 1) * gate;
        own.terms.bend[i] = is_split ? 0 : bend;
        own.terms.on_gap[i] = is_split ? 0 : on_gap;
        own.terms.on_input[i] = (is_split ? 0 : on_input) + on_mean;
        own.terms.constant[i] = larger(on_mean * depth, -on_mean * upper);
    }
}

/* Without range cuts, h >= 0, h >= z and the triangle hold in the mean. They clip the mean of s = 2 h - z. The
multipliers are the gate's, the coefficients of h and z in the one linear constraint that binds, and a subgradient of
|mean of z|, which takes projected steps. */
static void respond_plainly(Neurons own, size_t count, int first, int end, real rate) {
    real *gate = own.multipliers, *on_h = gate + count, *on_z = gate + 2 * count, *side = gate + 3 * count;
    real side_step = rate > 0 ? 1 : 0;
    EACH (int i = first; i < end; i++) {
        real z = own.z_mean[i], g = own.g_mean[i], width = own.upper[i] + own.depth[i];
        side[i] = clipped(side[i] + side_step * z / width, -1, 1);
        real ahead = clipped(side[i] + z / width, -1, 1), chord = own.upper[i] / width;
        real squared_radius = square(z) + own.zz[i];
        real free_mean = g * root(squared_radius / (square(g) + own.gg[i]));
        real mean = larger(smaller(free_mean, 2 * chord * (z + own.depth[i]) - z), ahead * z);
        gate[i] = root(own.gg[i] / larger(squared_radius - square(mean), square(GRADIENT_BLUR) * own.zz[i] / 4));
        on_h[i] = gate[i] * mean - g;
        on_z[i] = -on_h[i] * (on_h[i] < 0 ? chord : (1 + ahead) / 2);
    }
}

static void plain_terms(Neurons own, const real *multipliers, size_t count, int first, int end) {
    EACH (int i = first; i < end; i++) {
        real gate = multipliers[i], on_h = multipliers[count + i], on_z = multipliers[2 * count + i];
        own.terms.slope[i] = R(0.5);
        own.terms.gate[i] = gate;
        own.terms.bend[i] = gate / 4;
        own.terms.on_gap[i] = on_h;
        own.terms.on_input[i] = on_h / 2 + on_z;
        own.terms.constant[i] = -smaller(smaller(-on_z * own.depth[i], (on_z + on_h) * own.upper[i]), 0);
    }
}

void find_terms(const Sweeps *sweeps, const real *multipliers, int first, int end) {
    Neurons own = sweeps->neurons;
    (own.has_cuts ? terms_with_cuts : plain_terms)(own, multipliers, sweeps->network->open, first, end);
}

/* The gate gets its best multiplier, after the others have gone this share of the way to theirs. */
static void respond(const Sweeps *sweeps, Stage stage, real rate) {
    Neurons own = sweeps->neurons;
    (own.has_cuts ? respond_with_cuts : respond_plainly)(
        own, sweeps->network->open, stage.first_open, stage.end_open, rate);
    find_terms(sweeps, own.multipliers, stage.first_open, stage.end_open);
}

INLINE Rows open_part(const Sweeps *sweeps, real *table) {
    return rows_from(rows_of(table, sweeps->network->slots), sweeps->network->inputs);
}

INLINE void forward(int blocks, const Sweeps *sweeps, Stage stage, real blur, real rate) {
    Neurons own = sweeps->neurons;
    const real *offsets = sweeps->network->offsets;
    Rows values = open_part(sweeps, sweeps->values);
    Rows z = rows_of(own.z, sweeps->network->open), g = rows_of(own.g, sweeps->network->open);
    for (int i = stage.first_open; i < stage.end_open; i++) {
        own.zz[i] = spread_product(values, values, blocks, i);
        own.gz[i] = spread_product(values, g, blocks, i);
        own.z_mean[i] = mean_of(values, i) + offsets[i];
        *at(z, 0, i) = *at(values, 0, i) + offsets[i] * MEAN_LANE;
        for (int block = 1; block < blocks; block++) *at(z, block, i) = *at(values, block, i);
    }
    EACH (int i = stage.first_open; i < stage.end_open; i++) {
        real room = (own.upper[i] - own.z_mean[i]) * (own.depth[i] + own.z_mean[i]) - own.zz[i];
        own.zz[i] += square(blur) * larger(room, LEAST_ROOM * square(own.upper[i] + own.depth[i]));
    }
    respond(sweeps, stage, rate);
    for (int i = stage.first_open; i < stage.end_open; i++) {
        real slope = own.terms.slope[i], give = R(0.5) / own.terms.gate[i];
        Lanes first = slope * *at(z, 0, i) + give * (*at(g, 0, i) + own.terms.on_gap[i] * MEAN_LANE);
        *at(values, 0, i) = first;
        own.h_mean[i] = first[0];
        for (int block = 1; block < blocks; block++)
            *at(values, block, i) = slope * *at(z, block, i) + give * *at(g, block, i);
    }
}

/* The slots of the stage hold z, less its offset, and then h. */
void neurons_forward(const Sweeps *sweeps, int stage, real blur, real rate) {
    WITH_BLOCKS(sweeps->blocks, forward, sweeps, sweeps->network->stages[stage], blur, rate);
}

/* A share of the last gradient is kept, since layers that answer each other in full can swing for ever. */
INLINE void blend_gradients(int blocks, const Sweeps *sweeps, Stage stage, real memory, real least_square) {
    Neurons own = sweeps->neurons;
    Rows pulls = open_part(sweeps, sweeps->pulls);
    Rows z = rows_of(own.z, sweeps->network->open), g = rows_of(own.g, sweeps->network->open);
    for (int i = stage.first_open; i < stage.end_open; i++) {
        *at(g, 0, i) = (1 - memory) * (*at(pulls, 0, i) + own.goal[i] * MEAN_LANE) + memory * *at(g, 0, i);
        for (int block = 1; block < blocks; block++)
            *at(g, block, i) = (1 - memory) * *at(pulls, block, i) + memory * *at(g, block, i);
        real gg = spread_product(g, g, blocks, i), gz = spread_product(g, z, blocks, i);
        own.g_mean[i] = mean_of(g, i);
        own.gg[i] = gg;
        own.gz[i] = gz;
    }
    real shared = SHARED_BLUR * mean_square_of_gradients(own, stage.first_open, stage.end_open) + least_square;
    EACH (int i = stage.first_open; i < stage.end_open; i++)
        own.gg[i] += square(GRADIENT_BLUR) * (own.gg[i] + square(own.g_mean[i]) + shared);
}

void take_gradients(const Sweeps *sweeps, int stage, real memory) {
    real least_square = sweeps->neurons.least_square[stage];
    WITH_BLOCKS(sweeps->blocks, blend_gradients, sweeps, sweeps->network->stages[stage], memory, least_square);
}

INLINE void pass_back(int blocks, const Sweeps *sweeps, Stage stage) {
    Neurons own = sweeps->neurons;
    Rows pulls = open_part(sweeps, sweeps->pulls);
    Rows z = rows_of(own.z, sweeps->network->open), g = rows_of(own.g, sweeps->network->open);
    for (int i = stage.first_open; i < stage.end_open; i++) {
        real slope = own.terms.slope[i], on_z = 2 * own.terms.bend[i];
        *at(pulls, 0, i) = slope * *at(g, 0, i) + on_z * *at(z, 0, i) + own.terms.on_input[i] * MEAN_LANE;
        for (int block = 1; block < blocks; block++)
            *at(pulls, block, i) = slope * *at(g, block, i) + on_z * *at(z, block, i);
    }
}

/* The slots of the stage hold g, less the goal, and then y. */
void neurons_backward(const Sweeps *sweeps, int stage, real memory, real rate) {
    take_gradients(sweeps, stage, memory);
    respond(sweeps, sweeps->network->stages[stage], rate);
    WITH_BLOCKS(sweeps->blocks, pass_back, sweeps, sweeps->network->stages[stage]);
}

/* The neurons' part of the objective and of the constraints. */
double neurons_lagrangian(const Sweeps *sweeps) {
    Neurons own = sweeps->neurons;
    Terms terms = own.terms;
    Rows h = open_part(sweeps, sweeps->values), z = rows_of(own.z, sweeps->network->open);
    double total = 0;
    for (int i = 0; i < sweeps->network->open; i++) {
        Lanes squares = {0};
        for (int block = 0; block < sweeps->blocks; block++) {
            Lanes gap = *at(h, block, i) - terms.slope[i] * *at(z, block, i);
            squares += terms.bend[i] * *at(z, block, i) * *at(z, block, i) - terms.gate[i] * gap * gap;
        }
        double z_mean = own.z_mean[i], h_mean = own.h_mean[i];
        total += lane_sum(&squares) + terms.on_gap[i] * (h_mean - terms.slope[i] * z_mean);
        total += terms.on_input[i] * z_mean + own.goal[i] * h_mean + terms.constant[i];
    }
    return total;
}
