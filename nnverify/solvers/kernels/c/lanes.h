/* What the kernels share. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef REAL real;

#pragma GCC visibility push(default)
#include "kernels.h"
#pragma GCC visibility pop

#define LANES 16
#define INLINE static inline __attribute__((always_inline))
#define VECTOR(count) __attribute__((vector_size((count) * sizeof(real)), aligned(sizeof(real)), may_alias))
#define IS_SINGLE (sizeof(real) == sizeof(float))
#define R(constant) ((real)(constant))
/* For a loop whose turns are independent. */
#define EACH _Pragma("omp simd") for

typedef real Lanes VECTOR(LANES);
typedef real HalfLanes VECTOR(LANES / 2);
typedef real QuarterLanes VECTOR(LANES / 4);

/* The first lane of a row's first block is its mean, and all others are its spread. */
static const Lanes MEAN_LANE = {1};

INLINE real larger(real first, real second) { return first > second ? first : second; }
INLINE real smaller(real first, real second) { return first < second ? first : second; }
INLINE real clipped(real value, real low, real high) { return smaller(larger(value, low), high); }
INLINE real square(real value) { return value * value; }
INLINE real root(real value) { return IS_SINGLE ? __builtin_sqrtf(value) : __builtin_sqrt(value); }

INLINE real lane_sum(const Lanes *lanes) {
    union { Lanes whole; HalfLanes parts[2]; } halves = {*lanes};
    union { HalfLanes whole; QuarterLanes parts[2]; } quarters = {halves.parts[0] + halves.parts[1]};
    QuarterLanes four = quarters.parts[0] + quarters.parts[1];
    return (four[0] + four[2]) + (four[1] + four[3]);
}

/* A table of rows: `at(rows, block, index)` is one block of one of them. */
typedef struct {
    Lanes *first;
    size_t stride;
} Rows;

INLINE Rows rows_of(real *first, size_t stride) { return (Rows){(Lanes *)first, stride}; }
INLINE Rows rows_from(Rows rows, size_t index) { return (Rows){rows.first + index, rows.stride}; }
INLINE Lanes *at(Rows rows, int block, size_t index) { return rows.first + block * rows.stride + index; }
INLINE real mean_of(Rows rows, size_t index) { return rows.first[index][0]; }

INLINE real spread_product(Rows left, Rows right, int blocks, size_t index) {
    Lanes sum = *at(left, 0, index) * (1 - MEAN_LANE) * *at(right, 0, index);
    for (int block = 1; block < blocks; block++) sum += *at(left, block, index) * *at(right, block, index);
    return lane_sum(&sum);
}

INLINE real whole_product(Rows left, Rows right, int blocks, size_t index) {
    Lanes sum = {0};
    for (int block = 0; block < blocks; block++) sum += *at(left, block, index) * *at(right, block, index);
    return lane_sum(&sum);
}

INLINE real mean_value(const real *values, int count) {
    real sum = 0;
    _Pragma("omp simd reduction(+ : sum)") for (int i = 0; i < count; i++) sum += values[i];
    return sum / larger(count, 1);
}

INLINE void clear_rows(Rows rows, int blocks, size_t first, size_t end) {
    for (int block = 0; block < blocks; block++) memset(at(rows, block, first), 0, (end - first) * sizeof(Lanes));
}

/* One block is so common that it is worth a copy of the code without the loops over blocks. */
#define WITH_BLOCKS(count, function, ...) ((count) == 1 ? function(1, __VA_ARGS__) : function(count, __VA_ARGS__))

/* Each adds to the slots that it writes. */
void push_stage(const Network *network, int stage, int blocks, real *values);
void pull_stage(const Network *network, int stage, int blocks, real *pulls);
void pull_squares(const Network *network, int stage, real *pulls);

void find_terms(const Sweeps *sweeps, const real *multipliers, int first, int end);
void take_gradients(const Sweeps *sweeps, int stage, real memory);
void neurons_forward(const Sweeps *sweeps, int stage, real blur, real rate);
void neurons_backward(const Sweeps *sweeps, int stage, real memory, real rate);
double neurons_lagrangian(const Sweeps *sweeps);

void step_inputs(const Sweeps *sweeps, real stride);
double inputs_lagrangian(const Sweeps *sweeps);
void find_factors(const Pairs *pairs, const Network *network, int blocks, Rows values, Rows z, bool is_affine);
void find_tilts(Pairs *pairs, const Network *network, int blocks);
void tilt_values(const Pairs *pairs, const Network *network, int blocks, real share, Rows pulls);
void tilt_stage(const Pairs *pairs, const Network *network, int stage, int blocks, real share, Rows pulls);
