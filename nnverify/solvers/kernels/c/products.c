/* Weights times rows. Dense matrices, convolutions and sparse matrices are all groups of rows that share their columns,
so a neuron that is left out of the groups costs nothing. Exchanging rows and columns gives the transpose. */
#include "lanes.h"

/* The sums of a tile of rows stay in the processor's registers. */
#if defined(__AVX512F__)
#define REGISTER_BYTES 64
#define SUM_REGISTERS 16
#elif defined(__AVX2__)
#define REGISTER_BYTES 32
#define SUM_REGISTERS 12
#else
#define REGISTER_BYTES 16
#define SUM_REGISTERS 12
#endif
#define PARTS ((int)(sizeof(Lanes) / REGISTER_BYTES))
#define MOST_ROWS (SUM_REGISTERS / PARTS < 8 ? SUM_REGISTERS / PARTS : 8)

typedef real Register VECTOR(REGISTER_BYTES / sizeof(real));

INLINE void add_tile(int height, bool is_squared, const real *weights, Members rows, int first_row, Members columns,
                     int first_column, int end_column, Register *table) {
    Register sums[8][PARTS];
    const real *own[8];
    for (int row = 0; row < height; row++) {
        own[row] = weights + rows.offsets[first_row + row];
        for (int part = 0; part < PARTS; part++)
            sums[row][part] = table[(size_t)rows.slots[first_row + row] * PARTS + part];
    }
    for (int column = first_column; column < end_column; column++) {
        const Register *source = table + (size_t)columns.slots[column] * PARTS;
        size_t offset = columns.offsets[column];
        _Pragma("GCC unroll 8") for (int row = 0; row < height; row++) {
            real weight = is_squared ? square(own[row][offset]) : own[row][offset];
            for (int part = 0; part < PARTS; part++) sums[row][part] += weight * source[part];
        }
    }
    for (int row = 0; row < height; row++)
        for (int part = 0; part < PARTS; part++)
            table[(size_t)rows.slots[first_row + row] * PARTS + part] = sums[row][part];
}

INLINE void add_product(bool is_squared, const Product *product, Members rows, Members columns, real *values) {
    for (int group = 0; group < product->groups; group++) {
        int first = columns.starts[group], end = columns.starts[group + 1];
        for (int row = rows.starts[group], left = rows.starts[group + 1] - row; left > 0;) {
            /* Two tiles of middle height are quicker than a full one and a thin one. */
            int height = left >= 2 * MOST_ROWS ? MOST_ROWS : left > MOST_ROWS ? (left + 1) / 2 : left;
#define TILE(size)                                                                                                    \
    case size:                                                                                                        \
        if (size <= MOST_ROWS)                                                                                        \
            add_tile(size, is_squared, product->weights, rows, row, columns, first, end, (Register *)values);         \
        break;
            switch (height) { TILE(1) TILE(2) TILE(3) TILE(4) TILE(5) TILE(6) TILE(7) TILE(8) }
            row += height;
            left -= height;
        }
    }
}

static void add_plain_product(const Product *product, Members rows, Members columns, real *values) {
    add_product(false, product, rows, columns, values);
}

void push_stage(const Network *network, int stage, int blocks, real *values) {
    for (int block = 0; block < blocks; block++)
        for (int k = network->stages[stage].first_product; k < network->stages[stage].end_product; k++) {
            const Product *own = network->products + k;
            add_plain_product(own, own->rows, own->columns, values + (size_t)block * network->slots * LANES);
        }
}

void pull_stage(const Network *network, int stage, int blocks, real *pulls) {
    for (int block = 0; block < blocks; block++)
        for (int k = network->stages[stage].end_product - 1; k >= network->stages[stage].first_product; k--) {
            const Product *own = network->products + k;
            add_plain_product(own, own->columns, own->rows, pulls + (size_t)block * network->slots * LANES);
        }
}

/* With the squares of the weights, for the first block. */
void pull_squares(const Network *network, int stage, real *pulls) {
    for (int k = network->stages[stage].end_product - 1; k >= network->stages[stage].first_product; k--) {
        const Product *own = network->products + k;
        add_product(true, own, own->columns, own->rows, pulls);
    }
}

void repeat_products(const Network *network, int count, real *values, real *pulls) {
    for (int sweep = 0; sweep < count; sweep++) {
        for (int stage = 0; stage < network->stage_count; stage++) push_stage(network, stage, 1, values);
        for (int stage = network->stage_count - 1; stage >= 0; stage--) pull_stage(network, stage, 1, pulls);
    }
}
