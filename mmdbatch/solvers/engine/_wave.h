/* The loop over stripes, on vectors of LANES floats. _wave.c includes this once for each width. */

#define JOIN(name, lanes) name##_##lanes
#define SUFFIXED(name, lanes) JOIN(name, lanes)
#define NAMED(name) SUFFIXED(name, LANES)
#define Reals NAMED(Reals)
#define Masks NAMED(Masks)
#define AT(pointer) (*(Reals *)(pointer))
#define ALL(value) ((Reals){0} + (value))
#define EITHER(mask, yes, no) (((mask) & (Masks)(yes)) | (~(mask) & (Masks)(no)))

typedef float Reals __attribute__((vector_size(4 * LANES), may_alias));
typedef int32_t Masks __attribute__((vector_size(4 * LANES), may_alias));

#include "_stripe.h"

/* A tile of the costs. `errors` holds panels of 2 * LANES batches, axis after axis. */
TARGET static inline __attribute__((always_inline)) void NAMED(tile)(
    const Build *b, const Stripe *s, const float *const *points, int row, int column,
    const int vectors) {
    const float *errors = b->errors + column * b->rank;
    Reals tile[TILE_ROWS][2] = {{{0}}};
    for (Py_ssize_t axis = 0; axis < b->rank; axis++, errors += 2 * LANES)
        for (int r = 0; r < TILE_ROWS; r++)
            for (int v = 0; v < vectors; v++) tile[r][v] += points[r][axis] * AT(errors + v * LANES);
    for (int r = 0; r < TILE_ROWS; r++)
        for (int v = 0; v < vectors; v++)
            AT(s->cost + (row + r) * s->stride + column + v * LANES) = tile[r][v];
}

/* Each sample's product with each batch's weighted error. */
TARGET static void NAMED(costs)(const Build *b, const Stripe *s, const int64_t *rows,
                                const int64_t *batches, float lookahead) {
    const Py_ssize_t rank = b->rank;
    const int count = s->count;
    float *restrict weights = b->weights;
    for (Py_ssize_t axis = 0; axis < rank; axis++) weights[axis] = 1 / (1 + lookahead * b->spectrum[axis]);
    for (int column = 0; column < s->stride; column += 4) {
        float *restrict four = b->four; /* the last batch fills the padding */
        for (int k = 0; k < 4; k++) {
            const int at = column + k < count ? column + k : count - 1;
            const float *restrict sum = b->sums + batches[at] * rank;
            for (Py_ssize_t axis = 0; axis < rank; axis++) four[k * rank + axis] = sum[axis] * weights[axis];
            for (Py_ssize_t axis = 0; axis < rank; axis += 16)
                __builtin_prefetch(b->factor + rows[at] * b->rank + axis, 0, 2);
        }
        float *restrict panel = b->errors + (column & -2 * LANES) * rank + (column & (2 * LANES - 1));
        for (Py_ssize_t axis = 0; axis < rank; axis++)
            *(Four *)(panel + axis * 2 * LANES) =
                (Four){four[axis], four[rank + axis], four[2 * rank + axis], four[3 * rank + axis]};
    }
    for (int column = 0; column < s->stride; column += 2 * LANES)
        for (int row = 0; row < count; row += TILE_ROWS) {
            const float *points[TILE_ROWS];
            for (int r = 0; r < TILE_ROWS; r++)
                points[r] = b->factor + rows[row + r < count ? row + r : row] * b->rank;
            if (column + LANES < s->stride) NAMED(tile)(b, s, points, row, column, 2);
            else NAMED(tile)(b, s, points, row, column, 1);
        }
}

TARGET static void NAMED(build)(const Build *b, const Settings *settings, Stripe *s) {
    const Py_ssize_t rank = b->rank;
    for (Py_ssize_t stripe = 0; stripe < b->n_stripes; stripe++) {
        const Py_ssize_t first = stripe * settings->width;
        s->count = (int)b->counts[stripe], s->stride = (s->count + LANES - 1) / LANES * LANES;
        NAMED(costs)(b, s, b->rows + first, b->batches + first, b->lookahead[stripe]);
        b->gaps[stripe] = NAMED(solve_stripe)(settings, s, b->columns + first);
        for (int i = 0; i < s->count; i++) {
            const float *restrict point = b->factor + b->rows[first + i] * b->rank;
            float *restrict sum = b->sums + b->batches[first + b->columns[first + i]] * rank;
            for (Py_ssize_t axis = 0; axis < rank; axis++) sum[axis] += point[axis];
        }
    }
}

#undef LANES
#undef TARGET
#undef ANY_ABOVE
