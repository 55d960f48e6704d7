/* The building sweep of sweep.py, compiled. It releases the GIL, so it can run beside training. */

#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define TILE_ROWS 6 /* with two vectors in each, a tile of costs fills the registers of AVX2 */
#define MOST_LANES 16
#define DUAL_SPREADS 1.5f /* as in sweep.py */

typedef float Four __attribute__((vector_size(16), may_alias));

/* Stripe s holds the slots from edges[s] up to edges[s + 1]. */
typedef struct {
    const float *factor, *spectrum, *energies;
    const int64_t *rows, *kinds, *edges; /* each slot's row of the factor, and rare class or -1 */
    int64_t *batches;                    /* each slot's batch, before and after */
    float *sums;
    double *energy_left;
    int32_t *occupancy; /* rare classes by batches */
    Py_ssize_t rank, n_batches, n_stripes;
    float lookahead;
} Sweep;

typedef struct {
    float *points, *weighted, *cost, *row_dual, *column_dual, *distance, *closed, *mean;
    int32_t *previous, *row_of, *column_of, *scanned, *batch_of;
} Scratch;

#define LANES 4
#define TARGET
#include "_stripes.h"

#if defined(__x86_64__)
#define LANES 8
#define TARGET __attribute__((target("avx2,fma")))
#include "_stripes.h"
#define LANES 16
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,fma")))
#include "_stripes.h"
#endif

static int most_lanes(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) return 16;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 8;
#endif
    return 4;
}

/* Returns 0 if there is no memory. */
static int run(const Sweep *sweep, int lanes) {
    size_t width = 0, rank = (size_t)sweep->rank;
    for (Py_ssize_t s = 0; s < sweep->n_stripes; s++) {
        size_t count = (size_t)(sweep->edges[s + 1] - sweep->edges[s]);
        width = count > width ? count : width;
    }
    width = (width + TILE_ROWS + MOST_LANES - 1) / MOST_LANES * MOST_LANES;
    char *memory = calloc(((2 * rank + width + 9) * width + rank) * 4 + 64, 1);
    if (!memory) return 0;
    float *points = (float *)(memory + 64 - (uintptr_t)memory % 64);
    float *cost = points + 2 * rank * width, *reals = cost + width * width;
    int32_t *ints = (int32_t *)(reals + 4 * width);
    Scratch scratch = {
        points, points + rank * width, cost,
        reals, reals + width, reals + 2 * width, reals + 3 * width, reals + 9 * width,
        ints, ints + width, ints + 2 * width, ints + 3 * width, ints + 4 * width,
    };
    void (*place)(const Sweep *, const Scratch *, int64_t, int) = place_stripe_4;
#if defined(__x86_64__)
    lanes = lanes < most_lanes() ? lanes : most_lanes();
    place = lanes == 16 ? place_stripe_16 : lanes == 8 ? place_stripe_8 : place;
#endif
    for (Py_ssize_t s = 0; s < sweep->n_stripes; s++)
        place(sweep, &scratch, sweep->edges[s], (int)(sweep->edges[s + 1] - sweep->edges[s]));
    free(memory);
    return 1;
}

static PyObject *build(PyObject *module, PyObject *arguments) {
    Py_buffer b[10];
    float lookahead;
    int lanes, done;
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*y*y*w*w*w*w*fi", b, b + 1, b + 2, b + 3, b + 4, b + 5,
                          b + 6, b + 7, b + 8, b + 9, &lookahead, &lanes))
        return NULL;
    Sweep sweep = {
        .factor = b[0].buf, .spectrum = b[1].buf, .energies = b[2].buf, .rows = b[3].buf,
        .kinds = b[4].buf, .edges = b[5].buf, .batches = b[6].buf, .sums = b[7].buf,
        .energy_left = b[8].buf, .occupancy = b[9].buf, .lookahead = lookahead,
        .rank = b[1].len / 4, .n_stripes = b[5].len / 8 - 1, .n_batches = b[8].len / 8,
    };
    Py_BEGIN_ALLOW_THREADS
    done = run(&sweep, lanes);
    Py_END_ALLOW_THREADS
    for (int k = 0; k < 10; k++) PyBuffer_Release(b + k);
    if (!done) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"build", build, METH_VARARGS, "See _stripes.pyi."}, {NULL}};
static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED /* it has no state, so importing it need not turn the GIL back on */
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_stripes", NULL, 0, methods, slots};

PyMODINIT_FUNC PyInit__stripes(void) { return PyModuleDef_Init(&definition); }
