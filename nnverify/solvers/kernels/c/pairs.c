/* Pair cuts: the rows of two factors that are not negative have an inner product that is not negative.

Variable i, an input or an open neuron, has the factors 2 i and 2 i + 1: x - lower and upper - x, or h and h - z, each
over its width. A cut only tilts the gradients at x, h and z, so the neurons keep their closed form.
*/
#include "lanes.h"

static const real AVERAGING_RATE = 0.05;

INLINE Lanes *factor_at(real *table, int blocks, size_t factor) { return (Lanes *)table + factor * blocks; }

void find_factors(const Pairs *pairs, const Network *network, int blocks, Rows values, Rows z, bool is_affine) {
    for (int i = 0; i < network->inputs + network->open; i++) {
        Lanes *first = factor_at(pairs->factors, blocks, 2 * i), *second = first + blocks;
        bool is_input = i < network->inputs;
        for (int block = 0; block < blocks; block++) {
            first[block] = pairs->scales[i] * *at(values, block, i);
            if (is_input) second[block] = -first[block];
            else second[block] = first[block] - pairs->scales[i] * *at(z, block, i - network->inputs);
        }
        if (is_input && is_affine) {
            *first += pairs->middles[i] * MEAN_LANE;
            *second += (1 - pairs->middles[i]) * MEAN_LANE;
        }
    }
}

INLINE void tilt(int blocks, Pairs *pairs) {
    Pairs own = *pairs;
    double value = 0;
    for (int k = 0; k < own.count; k++) {
        const Lanes *left = factor_at(own.factors, blocks, own.left[k]);
        const Lanes *right = factor_at(own.factors, blocks, own.right[k]);
        Lanes *on_left = factor_at(own.tilts, blocks, own.left[k]);
        Lanes *on_right = factor_at(own.tilts, blocks, own.right[k]);
        Lanes products = {0};
        for (int block = 0; block < blocks; block++) products += left[block] * right[block];
        real product = lane_sum(&products);
        real weight = own.weights[k] = larger(own.weights[k] - own.stiffness * own.penalties[k] * product, 0);
        own.averages[k] += AVERAGING_RATE * (weight - own.averages[k]);
        value += own.averages[k] * product;
        for (int block = 0; block < blocks; block++) {
            on_left[block] += weight * right[block];
            on_right[block] += weight * left[block];
        }
    }
    pairs->value = value;
}

/* A step of the augmented Lagrangian, in which each cut pulls one factor along the other. */
void find_tilts(Pairs *pairs, const Network *network, int blocks) {
    memset(pairs->tilts, 0, 2 * (size_t)(network->inputs + network->open) * blocks * sizeof(Lanes));
    if (blocks == 2) tilt(2, pairs);
    else WITH_BLOCKS(blocks, tilt, pairs);
}

/* Adds this share of the tilts to the gradients at the inputs and at each h. */
void tilt_values(const Pairs *pairs, const Network *network, int blocks, real share, Rows pulls) {
    for (int i = 0; i < network->inputs + network->open; i++) {
        const Lanes *first = factor_at(pairs->tilts, blocks, 2 * i), *second = first + blocks;
        real scale = share * pairs->scales[i], sign = i < network->inputs ? -1 : 1;
        for (int block = 0; block < blocks; block++)
            *at(pulls, block, i) += scale * (first[block] + sign * second[block]);
    }
}

/* The same at the z of one stage. */
void tilt_stage(const Pairs *pairs, const Network *network, int stage, int blocks, real share, Rows pulls) {
    Stage own = network->stages[stage];
    for (int i = network->inputs + own.first_open; i < network->inputs + own.end_open; i++) {
        const Lanes *second = factor_at(pairs->tilts, blocks, 2 * i + 1);
        for (int block = 0; block < blocks; block++) *at(pulls, block, i) -= share * pairs->scales[i] * second[block];
    }
}
