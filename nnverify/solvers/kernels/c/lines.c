/* ReLUs relaxed to lines, while their slopes are tuned. See linear/slopes.py. */
#include "lanes.h"

static const real SMALL = 1e-30;

INLINE real line_slope(const Lines *lines, size_t cell) {
    real chord = lines->chord[cell], below = lines->below[cell];
    real lower_slope = lines->is_unstable[cell] > 0 ? below : chord;
    return lines->on_output[cell] < 0 ? lower_slope : chord;
}

/* The cells of one block of a stage's open neurons, and where that block's open neurons start among the slots. */
typedef struct {
    size_t first, end, shift;
} Cells;

INLINE Cells cells_of(const Network *network, int stage, int block) {
    size_t start = (size_t)block * network->open, slot = (size_t)block * network->slots + network->inputs;
    Stage own = network->stages[stage];
    return (Cells){(start + own.first_open) * LANES, (start + own.end_open) * LANES, (slot - start) * LANES};
}

/* From the last of these stages to the first: coefficients of outputs become those of z, and go through the weights. */
void lines_backward(const Network *network, const Lines *given, int first_stage, int end_stage) {
    Lines lines = *given;
    for (int block = 0; block < lines.blocks; block++)
        for (int stage = end_stage - 1; stage >= first_stage; stage--) {
            Cells cells = cells_of(network, stage, block);
            real *pulls = lines.pulls + cells.shift;
            EACH (size_t cell = cells.first; cell < cells.end; cell++) {
                lines.on_output[cell] = pulls[cell];
                pulls[cell] = pulls[cell] * line_slope(&lines, cell) + lines.extra[cell];
            }
            pull_stage(network, stage, 1, lines.pulls + (size_t)block * network->slots * LANES);
        }
}

/* Along the lines that the backward pass has chosen. The slots hold their offsets at the start. */
void lines_forward(const Network *network, const Lines *given, int first_stage, int end_stage) {
    Lines lines = *given;
    for (int block = 0; block < lines.blocks; block++)
        for (int stage = first_stage; stage < end_stage; stage++) {
            push_stage(network, stage, 1, lines.values + (size_t)block * network->slots * LANES);
            Cells cells = cells_of(network, stage, block);
            real *values = lines.values + cells.shift;
            EACH (size_t cell = cells.first; cell < cells.end; cell++) {
                real lift = lines.lift[cell];
                lines.z[cell] = values[cell];
                lines.on_below[cell] = smaller(lines.on_output[cell], 0) * values[cell];
                values[cell] = line_slope(&lines, cell) * values[cell] + (lines.on_output[cell] > 0 ? lift : 0);
            }
        }
}

INLINE real adam_direction(Adam adam, size_t cell, real gradient) {
    adam.mean[cell] += adam.mean_rate * (gradient - adam.mean[cell]);
    adam.square[cell] += adam.square_rate * (square(gradient) - adam.square[cell]);
    return adam.mean[cell] / (root(adam.square[cell]) + SMALL);
}

void move_slopes(const Adam *given, size_t size, real step, const real *gradient, real *below) {
    Adam adam = *given;
    EACH (size_t cell = 0; cell < size; cell++)
        below[cell] = clipped(below[cell] - step * adam_direction(adam, cell, gradient[cell]), 0, 1);
}

/* Each multiplier keeps the sign of its side, and is zero without one. */
void move_extras(const Adam *given, size_t size, real step, const real *z, const real *typical, const real *sides,
                 real *extra) {
    Adam adam = *given;
    EACH (size_t cell = 0; cell < size; cell++) {
        real moved = extra[cell] - step * typical[cell] * adam_direction(adam, cell, z[cell]);
        extra[cell] = moved * sides[cell] > 0 ? moved : 0;
    }
}

void copy_lanes(int blocks, size_t count, const real *is_chosen, const real *source, real *target) {
    for (int block = 0; block < blocks; block++)
        for (size_t first = block * count * LANES; first < (block + 1) * count * LANES; first += LANES)
            EACH (int lane = 0; lane < LANES; lane++) {
                real old = target[first + lane], new = source[first + lane];
                target[first + lane] = is_chosen[block * LANES + lane] > 0 ? new : old;
            }
}
