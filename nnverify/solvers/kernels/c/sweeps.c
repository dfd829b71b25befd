/* A sweep runs the rows forward, each neuron answering its last gradient. It runs the gradients backward, each neuron
choosing its multipliers anew. Then the inputs take a step. */
#include "lanes.h"

/* A setting that goes from its first value to its last, and is half way after `half_way` sweeps. */
typedef struct {
    real first, last, half_way;
} Schedule;

static const Schedule BLUR = {0.05, 0.012, 7};
static const Schedule STRIDE = {2.7, 0.3, 7};
static const Schedule RATE = {1, 0.05, 7};
static const Schedule MEMORY = {0, 0.75, 40}; /* the share of its last gradient that a neuron keeps */
static const real AVERAGED_SHARE = 0.25;      /* of the sweeps so far, over which the multipliers are averaged */
static const int CURVATURE_PERIOD = 4, SETTLED_CURVATURE_PERIOD = 16;

static real scheduled(const Sweeps *sweeps, Schedule schedule) {
    real age = sweeps->age + sweeps->count;
    return schedule.first + (schedule.last - schedule.first) * age / (age + schedule.half_way);
}

INLINE Rows slots_of(const Sweeps *sweeps, real *table) { return rows_of(table, sweeps->network->slots); }

/* The open neurons' slots of `pulls` hold a first guess at their gradients. */
void start_sweeps(Sweeps *sweeps) {
    for (int stage = 0; stage < sweeps->network->stage_count; stage++) take_gradients(sweeps, stage, 0);
}

void sweep_forward(Sweeps *sweeps) {
    const Network *network = sweeps->network;
    Rows values = slots_of(sweeps, sweeps->values), inputs = rows_of(sweeps->inputs.rows, network->inputs);
    for (int block = 0; block < sweeps->blocks; block++)
        memcpy(at(values, block, 0), at(inputs, block, 0), network->inputs * sizeof(Lanes));
    clear_rows(values, sweeps->blocks, network->inputs, network->slots);
    for (int stage = 0; stage < network->stage_count; stage++) {
        push_stage(network, stage, sweeps->blocks, sweeps->values);
        neurons_forward(sweeps, stage, scheduled(sweeps, BLUR), sweeps->count ? 0 : 1);
    }
    if (sweeps->pairs)
        find_factors(sweeps->pairs, network, sweeps->blocks, values, rows_of(sweeps->neurons.z, network->open), true);
}

/* Per input, about how fast the concave terms of the Lagrangian take back its gradient. It works in `values`. */
static void find_curvature(Sweeps *sweeps, int first, int end, const real *given) {
    const Network *network = sweeps->network;
    Terms terms = sweeps->neurons.terms;
    Rows rows = slots_of(sweeps, sweeps->values);
    clear_rows(rows, 1, 0, network->slots);
    for (int slot = first; slot < end; slot++) *at(rows, 0, slot) += given[slot - first];
    for (int stage = network->stage_count - 1; stage >= 0; stage--) {
        for (int i = network->stages[stage].first_open; i < network->stages[stage].end_open; i++) {
            Lanes *own = at(rows, 0, network->inputs + i);
            *own = larger(-terms.bend[i], 0) + square(clipped(terms.slope[i], 0, 1)) * *own;
        }
        pull_squares(network, stage, sweeps->values);
    }
    for (int i = 0; i < network->inputs; i++) sweeps->inputs.curvature[i] = mean_of(rows, i);
}

static void approach(real *averages, const real *latest, size_t count, real rate) {
    EACH (size_t i = 0; i < count; i++) averages[i] += rate * (latest[i] - averages[i]);
}

static void finish_sweep(Sweeps *sweeps, int first, int end, const real *given, const real *curvatures, bool is_last) {
    const Network *network = sweeps->network;
    Rows pulls = slots_of(sweeps, sweeps->pulls);
    clear_rows(pulls, sweeps->blocks, 0, network->slots);
    for (int block = 0; block < sweeps->blocks && first < end; block++)
        memcpy(at(pulls, block, first), (const Lanes *)given + (size_t)block * (end - first),
               (end - first) * sizeof(Lanes));
    if (sweeps->pairs) {
        find_tilts(sweeps->pairs, network, sweeps->blocks);
        tilt_values(sweeps->pairs, network, sweeps->blocks, 1, pulls);
    }
    for (int stage = network->stage_count - 1; stage >= 0; stage--) {
        neurons_backward(sweeps, stage, scheduled(sweeps, MEMORY), scheduled(sweeps, RATE));
        if (sweeps->pairs) tilt_stage(sweeps->pairs, network, stage, sweeps->blocks, 1, pulls);
        pull_stage(network, stage, sweeps->blocks, sweeps->pulls);
    }
    /* It is near the dual value long before the objective alone is. */
    if (is_last) sweeps->lagrangian = inputs_lagrangian(sweeps) + neurons_lagrangian(sweeps);
    if (is_last && sweeps->pairs) sweeps->lagrangian += sweeps->pairs->value;
    int period = sweeps->count < SETTLED_CURVATURE_PERIOD ? CURVATURE_PERIOD : SETTLED_CURVATURE_PERIOD;
    if (sweeps->count % period == 0) find_curvature(sweeps, first, end, curvatures);
    step_inputs(sweeps, scheduled(sweeps, STRIDE));
    real rate = smaller(1, 1 / (AVERAGED_SHARE * ++sweeps->count));
    approach(sweeps->inputs.box_average, sweeps->inputs.on_box, network->inputs, rate);
    approach(sweeps->inputs.on_ball + 1, sweeps->inputs.on_ball, 1, rate);
    approach(sweeps->neurons.averages, sweeps->neurons.multipliers, 4 * (size_t)network->open, rate);
}

void sweep_backward(Sweeps *sweeps, int first, int end, const real *pulls, const real *curvatures) {
    finish_sweep(sweeps, first, end, pulls, curvatures, true);
}

void run_sweeps(Sweeps *sweeps, int count) {
    for (int left = count; left > 0; left--) {
        sweep_forward(sweeps);
        finish_sweep(sweeps, 0, 0, NULL, NULL, left == 1);
    }
}

/* The next sweep makes the terms anew. */
void average_terms(Sweeps *sweeps) { find_terms(sweeps, sweeps->neurons.averages, 0, sweeps->network->open); }
