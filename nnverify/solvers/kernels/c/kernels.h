/* What Python calls. cffi reads this file too, so it has no directives. `real` is float or double.

Rows have the shape (block, slot, lane), with 16 lanes to a block. The slots of a reduced network are its free inputs,
then its open neurons layer by layer, and then whatever else it computes. Arrays per neuron cover the open ones.
No index or count is ever derived from a real number, so a NaN can spoil a result but not the memory.
*/

/* products.c */

/* Group g has the members from starts[g] to starts[g + 1]. Each has a slot, and an offset among the weights. */
typedef struct {
    const int32_t *starts, *slots, *offsets;
} Members;

/* Within each group, every row reads every column, with the weight at the sum of their offsets. */
typedef struct {
    int groups;
    Members rows, columns;
    const real *weights;
} Product;

/* A layer has a range of the products, and one of the open neurons. */
typedef struct {
    int first_product, end_product, first_open, end_open;
} Stage;

typedef struct {
    int slots, inputs, open, stage_count;
    const Stage *stages;
    const Product *products;
    const real *offsets; /* z, where the inputs are at their middle and each open neuron gives zero */
} Network;

/* All products of this many sweeps of one block, and nothing else. The benchmarks time it. */
void repeat_products(const Network *network, int count, real *values, real *pulls);

/* neurons.c: the relaxation with range cuts. See sweeps/range_cuts.py for its notation. */

/* The Lagrangian of a neuron: -gate (h - slope z)^2 + bend z^2 + on_gap (h - slope z) + on_input z + constant. */
typedef struct {
    real *slope, *gate, *bend, *on_gap, *on_input, *constant;
} Terms;

typedef struct {
    bool has_cuts;
    real *z, *g;                      /* rows: the pre-activation, and the gradient at the output */
    const real *goal;                 /* the objective's own coefficient of h */
    const real *upper, *depth;        /* the range runs from -depth to upper */
    const real *is_split;             /* 1 or 0 */
    const real *least_square;         /* per stage, for a layer with almost no gradient */
    real *z_mean, *g_mean, *h_mean;
    real *zz, *gz, *gg;               /* inner products of the spreads */
    real *multipliers, *averages;     /* (4, neuron) */
    Terms terms;
} Neurons;

/* input_rows.c */

typedef struct {
    bool has_box, has_ball;
    real radius;
    const real *centres, *halves, *goal;
    real *rows, *previous;
    real *pull, *curvature, *on_box, *box_average;
    real *on_ball;                    /* the multiplier, and its average */
} Inputs;

/* pairs.c */

typedef struct {
    int count;
    real stiffness;                   /* times each penalty; zero freezes the multipliers */
    const int32_t *left, *right;      /* the factors of each cut */
    const real *penalties;
    real *weights, *averages;         /* its multiplier, and the recent average of that */
    const real *scales;               /* per variable, one over its width */
    const real *middles;              /* per input, its first factor where its row is zero */
    real *factors, *tilts;            /* room to work in, of shape (factor, block, lane) */
    double value;                     /* of the cuts' terms in the Lagrangian */
} Pairs;

/* sweeps.c */

typedef struct {
    const Network *network;
    int blocks, age, count;
    Inputs inputs;
    Neurons neurons;
    Pairs *pairs;                     /* or none */
    real *values, *pulls, *spare;     /* room to work in; `spare` has three numbers for each input */
    double lagrangian;                /* after the last sweep of a call */
} Sweeps;

void start_sweeps(Sweeps *sweeps);
void run_sweeps(Sweeps *sweeps, int count);
void average_terms(Sweeps *sweeps);
/* The halves of a sweep, for a caller with constraints of its own on the slots from `first` to `end`. */
void sweep_forward(Sweeps *sweeps);
void sweep_backward(Sweeps *sweeps, int first, int end, const real *pulls, const real *curvatures);

/* probe.c */

/* The form sum of (curvature v^2) - sum of (bend z^2), in the variables v = scale u: the inputs, and h - slope z. */
typedef struct {
    const Network *network;
    const real *scales, *curvatures, *slopes, *bends;
    real *vector, *before, *values, *pulls;
    Pairs *pairs;                     /* frozen, or none; their products are taken off the form too */
} Probe;

/* Lanczos steps, each lane on its own. Both results have the shape (step, lane). */
void lanczos(const Probe *probe, int steps, real *diagonal, real *beside);

/* lines.c: the linear relaxation, with an item in each lane. All arrays are (block, neuron, lane). */

typedef struct {
    int blocks;
    const real *chord, *lift;         /* the upper line */
    const real *is_unstable;          /* 1 or 0 */
    const real *below, *extra;
    real *on_output, *z, *on_below;   /* the last is the gradient of the value at `below` */
    real *values, *pulls;
} Lines;

void lines_backward(const Network *network, const Lines *lines, int first_stage, int end_stage);
void lines_forward(const Network *network, const Lines *lines, int first_stage, int end_stage);

typedef struct {
    real mean_rate, square_rate;
    real *mean, *square;
} Adam;

/* Both take a step of this size down a gradient. The first keeps `below` in [0, 1]. */
void move_slopes(const Adam *adam, size_t size, real step, const real *gradient, real *below);
void move_extras(const Adam *adam, size_t size, real step, const real *z, const real *typical, const real *sides,
                 real *extra);
/* Copies the lanes that `is_chosen`, of shape (block, lane), marks with 1. */
void copy_lanes(int blocks, size_t count, const real *is_chosen, const real *source, real *target);

/* gates.c: all rows are (target, rank, neuron). `other` is taken less `lag` times `earlier`. */

void mix_gates(int targets, int rank, int size, const real *own, const real *other, const real *earlier, real lag,
               const real *kept, const real *turned, real *mixed);
