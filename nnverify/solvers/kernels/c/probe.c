/* Lanczos steps on the Lagrangian's curvature. Each is one pass forward and one backward. */
#include "lanes.h"

static const real SMALL = 1e-30;

/* Leaves minus the derivative of (sum of bend z^2) / 2 in each variable's slot of `pulls`. It uses up `values`. */
static void through_network(const Probe *probe) {
    const Network *network = probe->network;
    Lanes *values = (Lanes *)probe->values, *pulls = (Lanes *)probe->pulls;
    const Lanes *vector = (const Lanes *)probe->vector;
    int inputs = network->inputs;
    memset(values, 0, network->slots * sizeof(Lanes));
    memset(pulls, 0, network->slots * sizeof(Lanes));
    for (int i = 0; i < inputs; i++) values[i] = probe->scales[i] * vector[i];
    for (int stage = 0; stage < network->stage_count; stage++) {
        push_stage(network, stage, 1, probe->values);
        for (int i = network->stages[stage].first_open; i < network->stages[stage].end_open; i++)
            values[inputs + i] = probe->slopes[i] * (pulls[inputs + i] = values[inputs + i]) +
                                 probe->scales[inputs + i] * vector[inputs + i];
    }
    Rows pulled = rows_of(probe->pulls, network->slots);
    if (probe->pairs)
        find_factors(probe->pairs, network, 1, rows_of(probe->values, network->slots), rows_from(pulled, inputs), false);
    memcpy(values + inputs, pulls + inputs, network->open * sizeof(Lanes));
    memset(pulls + inputs, 0, network->open * sizeof(Lanes));
    if (probe->pairs) {
        find_tilts(probe->pairs, network, 1);
        tilt_values(probe->pairs, network, 1, -0.5, pulled);
    }
    for (int stage = network->stage_count - 1; stage >= 0; stage--) {
        Stage own = network->stages[stage];
        for (int i = own.first_open; i < own.end_open; i++) {
            Lanes on_output = pulls[inputs + i];
            pulls[inputs + i] = probe->slopes[i] * on_output - probe->bends[i] * values[inputs + i];
            values[inputs + i] = on_output;
        }
        if (probe->pairs) tilt_stage(probe->pairs, network, stage, 1, -0.5, pulled);
        pull_stage(network, stage, 1, probe->pulls);
    }
    memcpy(pulls + inputs, values + inputs, network->open * sizeof(Lanes));
}

/* `vector` has length 1 in each lane, and `before` is the vector before it times their entry of `beside`, or zero. */
void lanczos(const Probe *probe, int steps, real *diagonal, real *beside) {
    Lanes *vector = (Lanes *)probe->vector, *before = (Lanes *)probe->before, *image = (Lanes *)probe->pulls;
    int count = probe->network->inputs + probe->network->open;
    for (int step = 0; step < steps; step++) {
        through_network(probe);
        Lanes along = {0}, length = {0};
        for (int i = 0; i < count; i++) {
            real scale = probe->scales[i];
            image[i] = scale * (image[i] + probe->curvatures[i] * scale * vector[i]) - before[i];
            along += image[i] * vector[i];
        }
        for (int i = 0; i < count; i++) {
            image[i] -= along * vector[i];
            length += image[i] * image[i];
        }
        for (int lane = 0; lane < LANES; lane++) length[lane] = root(length[lane]) + SMALL;
        Lanes shrink = 1 / length;
        for (int i = 0; i < count; i++) {
            before[i] = length * vector[i];
            vector[i] = shrink * image[i];
        }
        ((Lanes *)diagonal)[step] = along;
        ((Lanes *)beside)[step] = length;
    }
}
