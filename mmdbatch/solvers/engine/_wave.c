/* reference.py in C, for one problem. It releases the GIL, so it can run beside training. */

#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define PANEL 32 /* two of the widest vectors */
#define TILE_ROWS 6 /* with two vectors in each, a tile of costs fills the registers of AVX2 */
#define NEVER 1e30f /* the cost of the padding */
#define PROX_STEPS 2
#define WIDEST 256 /* a row's vectors must fit the bits of one word */

typedef struct {
    float cost_unit, long_step, second_choice;
    int rounding_passes, steps, width;
    const float *noise, *schedule; /* the latter holds beta and tau for each step */
} Settings;

/* U is -cost / beta plus a row's dual plus a column's, and Y is X plus a row's shift plus a
   column's. So X is the only matrix that an iteration writes. */
typedef struct {
    int count, stride;
    float *cost, *x, *row_dual, *column_dual, *row_shift, *column_shift, *row_sum, *column_sum;
    int32_t *taker;
    uint64_t *marks; /* a bit for each vector of X */
} Stripe;

typedef struct {
    const float *factor, *spectrum, *lookahead;
    const int64_t *rows, *batches, *counts; /* stripes by width, but for the last */
    int64_t *columns;
    float *gaps, *sums;
    Py_ssize_t rank, n_stripes;
    float *errors, *four, *weights; /* scratch */
} Build;

typedef float Four __attribute__((vector_size(16), may_alias));
typedef int64_t Halves __attribute__((vector_size(16)));

#define LANES 4
#define TARGET
#define ANY_ABOVE(a, b) ((((Halves)((a) > (b)))[0] | ((Halves)((a) > (b)))[1]) != 0)
#include "_wave.h"

#if defined(__x86_64__)
#include <immintrin.h>
#define LANES 8
#define ANY_ABOVE(a, b) ((_mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_GT_OQ)) + 255u) >> 8)
#define TARGET __attribute__((target("avx2,fma,bmi,bmi2")))
#include "_wave.h"
#define LANES 16
#define ANY_ABOVE(a, b) (_mm512_cmp_ps_mask(a, b, _CMP_GT_OQ) != 0)
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,fma,bmi,bmi2")))
#include "_wave.h"
#endif

typedef void Builder(const Build *, const Settings *, Stripe *);

static Builder *widest_builder(int lanes) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("bmi2")) return build_4;
    if (lanes >= 16 && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        return build_16;
    if (lanes >= 8 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return build_8;
#else
    (void)lanes;
#endif
    return build_4;
}

/* Returns 0 if there is no memory. */
static int run(Build *b, const Settings *settings, int lanes) {
    const size_t side = (settings->width + TILE_ROWS + PANEL - 1) / PANEL * PANEL;
    char *memory = calloc((3 * side + 7) * side + (side + 5) * b->rank + 16, 4);
    if (!memory) return 0;
    float *cost = (float *)(memory + 64 - (uintptr_t)memory % 64), *v = cost + 3 * side * side;
    Stripe stripe = {
        0, 0, cost, cost + side * side, v, v + side, v + 2 * side, v + 3 * side, v + 4 * side,
        v + 5 * side, (int32_t *)(v + 6 * side), (uint64_t *)(cost + 2 * side * side),
    };
    b->errors = v + 7 * side, b->four = b->errors + side * b->rank, b->weights = b->four + 4 * b->rank;
    widest_builder(lanes)(b, settings, &stripe);
    free(memory);
    return 1;
}

enum { FACTOR, SPECTRUM, SUMS, ROWS, BATCHES, COUNTS, LOOKAHEAD, COLUMNS, GAPS, NOISE, SCHEDULE, ARRAYS };
static const char KINDS[ARRAYS + 1] = "ffFqqqfQFff"; /* float32 or int64; capitals are written to */

static int holds(const Py_buffer *view, char kind) {
    const char *format = view->format ? view->format + (*view->format == '@') : "B";
    const int right = kind == 'f' || kind == 'F' ? !strcmp(format, "f")
        : view->itemsize == 8 && (!strcmp(format, "q") || !strcmp(format, "l"));
    return right && (uintptr_t)view->buf % view->itemsize == 0 && !(kind < 'a' && view->readonly);
}

static int all_within(const int64_t *values, Py_ssize_t count, int64_t least, int64_t end) {
    while (count--)
        if (values[count] < least || values[count] >= end) return 0;
    return 1;
}

/* Whether the arrays fit each other, so that no index leads outside one. */
static int fit(const Py_buffer *v, Build *b, Settings *s) {
    Py_ssize_t n[ARRAYS];
    for (int k = 0; k < ARRAYS; k++)
        if (!(n[k] = v[k].len / v[k].itemsize)) return 0;
    const Py_ssize_t rank = n[SPECTRUM], stripes = n[COUNTS], width = n[ROWS] / stripes, slots = width * stripes;
    if (width > WIDEST || n[SCHEDULE] % 2 || n[SCHEDULE] > INT32_MAX) return 0;
    s->steps = (int)(n[SCHEDULE] / 2), s->width = (int)width, s->noise = v[NOISE].buf, s->schedule = v[SCHEDULE].buf;
    *b = (Build){
        .factor = v[FACTOR].buf, .spectrum = v[SPECTRUM].buf, .lookahead = v[LOOKAHEAD].buf,
        .rows = v[ROWS].buf, .batches = v[BATCHES].buf, .counts = v[COUNTS].buf,
        .columns = v[COLUMNS].buf, .gaps = v[GAPS].buf, .sums = v[SUMS].buf,
        .rank = rank, .n_stripes = stripes,
    };
    return n[ROWS] == slots && n[BATCHES] == slots && n[COLUMNS] == slots && n[LOOKAHEAD] == stripes
        && n[GAPS] == stripes && n[NOISE] == width * width && n[FACTOR] % rank == 0 && n[SUMS] % rank == 0
        && all_within(b->counts, stripes, 1, width + 1) && all_within(b->rows, slots, 0, n[FACTOR] / rank)
        && all_within(b->batches, slots, 0, n[SUMS] / rank);
}

static PyObject *build(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *o[ARRAYS];
    Py_buffer v[ARRAYS];
    Build b;
    Settings s;
    int lanes, held = 0, done = 0;
    if (!PyArg_ParseTuple(arguments, "OOOOOOOOOOOfffii", o, o + 1, o + 2, o + 3, o + 4, o + 5, o + 6,
                          o + 7, o + 8, o + 9, o + 10, &s.cost_unit, &s.long_step, &s.second_choice,
                          &s.rounding_passes, &lanes))
        return NULL;
    for (; held < ARRAYS; held++) {
        if (PyObject_GetBuffer(o[held], v + held, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) goto end;
        if (!holds(v + held, KINDS[held])) {
            PyErr_Format(PyExc_TypeError, "Array %d has the wrong type, or is read-only", held++);
            goto end;
        }
    }
    if (!fit(v, &b, &s)) {
        PyErr_SetString(PyExc_ValueError, "The arrays' sizes or indices do not fit each other");
        goto end;
    }
    Py_BEGIN_ALLOW_THREADS
    done = run(&b, &s, lanes);
    Py_END_ALLOW_THREADS
    if (!done) PyErr_NoMemory();
end:
    while (held--) PyBuffer_Release(v + held);
    /* Not Py_RETURN_NONE: with the headers of Python 3.12, it takes no reference, which 3.11 needs. */
    return done ? Py_BuildValue("") : NULL;
}

static PyMethodDef methods[] = {{"build", build, METH_VARARGS, "See compiled.py."}, {NULL, NULL, 0, NULL}};
static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED /* it has no state, so importing it need not turn the GIL back on */
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_wave", .m_methods = methods, .m_slots = slots};

PyMODINIT_FUNC PyInit__wave(void) { return PyModuleDef_Init(&definition); }
