/* One stripe, on vectors of LANES floats. _stripes.c includes this once for each width. */

#define JOIN(name, lanes) name##_##lanes
#define SUFFIXED(name, lanes) JOIN(name, lanes)
#define NAMED(name) SUFFIXED(name, LANES)
#define Reals NAMED(Reals)
#define Masks NAMED(Masks)
#define EITHER(mask, yes, no) (((mask) & (Masks)(yes)) | (~(mask) & (Masks)(no)))

typedef float Reals __attribute__((vector_size(4 * LANES), may_alias));
typedef int32_t Masks __attribute__((vector_size(4 * LANES), may_alias));

/* A tile of cost = weighted · points. Rows of `points` and `cost` are `stride` long. */
TARGET static inline __attribute__((always_inline)) void NAMED(tile)(
    const Scratch *s, int row, int column, const int vectors, int stride, Py_ssize_t rank) {
    Reals tile[TILE_ROWS][2] = {{{0}}};
    for (Py_ssize_t k = 0; k < rank; k++) {
        const Reals *points = (const Reals *)(s->points + k * stride + column);
        for (int r = 0; r < TILE_ROWS; r++)
            for (int v = 0; v < vectors; v++)
                tile[r][v] += s->weighted[(row + r) * rank + k] * points[v];
    }
    for (int r = 0; r < TILE_ROWS; r++)
        for (int v = 0; v < vectors; v++)
            ((Reals *)(s->cost + (row + r) * stride + column))[v] = tile[r][v];
}

TARGET static void NAMED(multiply)(const Scratch *s, int count, int stride, Py_ssize_t rank) {
    for (int column = 0; column < stride; column += 2 * LANES)
        for (int row = 0; row < count; row += TILE_ROWS) {
            if (column + LANES < stride) NAMED(tile)(s, row, column, 2, stride, rank);
            else NAMED(tile)(s, row, column, 1, stride, rank);
        }
}

/* Centre the costs, and guess each column's dual, which shortens the augmenting paths. */
TARGET static void NAMED(reduce)(const Scratch *s, int count, int stride) {
    for (int column = 0; column < stride; column += LANES) {
        Reals mean = {0}, squares = {0};
        for (int row = 0; row < count; row++) mean += *(Reals *)(s->cost + row * stride + column);
        mean /= (float)count;
        for (int row = 0; row < count; row++) {
            Reals *cost = (Reals *)(s->cost + row * stride + column);
            *cost -= mean;
            squares += *cost * *cost;
        }
        *(Reals *)(s->column_dual + column) = squares;
    }
    for (int column = 0; column < stride; column++)
        s->column_dual[column] = -DUAL_SPREADS * sqrtf(s->column_dual[column] / count);
}

/* One step of Dijkstra's search: shorten the paths through `row`, and find the nearest column. */
TARGET static inline int NAMED(nearest)(const Scratch *s, int row, float base, int count, int stride) {
    Reals least = (Reals){0} + INFINITY;
    Masks block_of_least = {0};
    for (int column = 0; column < count; column += LANES) {
        Reals closed = *(Reals *)(s->closed + column), *distance = (Reals *)(s->distance + column);
        Reals cost = *(Reals *)(s->cost + row * stride + column);
        Reals through = cost - *(Reals *)(s->column_dual + column) + base + closed;
        Masks shorter = through < *distance, *previous = (Masks *)(s->previous + column);
        *distance = (Reals)EITHER(shorter, through, *distance);
        *previous = EITHER(shorter, (Masks){0} + row, *previous);
        Masks nearer = *distance + closed < least;
        least = (Reals)EITHER(nearer, *distance, least);
        block_of_least = EITHER(nearer, (Masks){0} + column, block_of_least);
    }
    /* Distances are compared as integers, with the lane in the lowest bits: no branch is needed. */
    Masks bits = (Masks)least, keys = (bits ^ ((bits >> 31) & INT32_MAX)) & -LANES;
    int32_t lanes[LANES], key = INT32_MAX;
    memcpy(lanes, &keys, sizeof lanes);
    for (int lane = 0; lane < LANES; lane++)
        key = (lanes[lane] | lane) < key ? lanes[lane] | lane : key;
    int found = block_of_least[key & (LANES - 1)] + (key & (LANES - 1));
    if (s->closed[found] == 0) return found;
    for (found = 0; s->closed[found] != 0;) found++; /* no cost is finite */
    return found;
}

/* The linear assignment of least cost, by shortest augmenting paths (Jonker and Volgenant). */
TARGET static void NAMED(assign)(const Scratch *s, int count, int stride) {
    for (int k = 0; k < count; k++) s->row_of[k] = s->column_of[k] = -1, s->row_dual[k] = 0;
    for (int start = 0; start < count; start++) {
        for (int k = 0; k < stride; k++) {
            s->distance[k] = INFINITY, s->previous[k] = start;
            s->closed[k] = k < count ? 0 : INFINITY;
        }
        int row = start, column, scanned = 0;
        float length = 0;
        do {
            column = NAMED(nearest)(s, row, length - s->row_dual[row], count, stride);
            length = s->distance[column];
            s->closed[column] = INFINITY;
            s->scanned[scanned++] = column;
        } while ((row = s->row_of[column]) >= 0);
        s->row_dual[start] += length;
        for (int k = 0; k < scanned - 1; k++) {
            float slack = length - s->distance[s->scanned[k]];
            s->row_dual[s->row_of[s->scanned[k]]] += slack;
            s->column_dual[s->scanned[k]] -= slack;
        }
        while (column >= 0) {
            row = s->row_of[column] = s->previous[column];
            int freed = s->column_of[row];
            s->column_of[row] = column, column = freed;
        }
    }
}

/* Keep two samples of one rare class out of the same batch. */
TARGET static void NAMED(forbid)(const Sweep *sweep, const Scratch *s, const int64_t *kinds,
                                 int count, int stride) {
    for (int k = 0; k < count; k++) sweep->occupancy[kinds[k] * sweep->n_batches + s->batch_of[k]]--;
    for (int column = 0; column < count; column++)
        for (int row = 0; row < count; row++)
            if (row != column && sweep->occupancy[kinds[column] * sweep->n_batches + s->batch_of[row]])
                s->cost[row * stride + column] = INFINITY;
}

/* Rows of the costs are batches, and columns are samples. */
TARGET static void NAMED(place_stripe)(const Sweep *sweep, const Scratch *s, int64_t first, int count) {
    const Py_ssize_t rank = sweep->rank;
    const int stride = (count + LANES - 1) / LANES * LANES;
    const int64_t *rows = sweep->rows + first, *kinds = sweep->kinds + first;
    double mean_energy = 1e-30;
    for (int k = 0; k < count; k++) {
        for (Py_ssize_t axis = 0; axis < rank; axis += 16)
            __builtin_prefetch(sweep->factor + rows[k] * rank + axis, 0, 2);
        s->batch_of[k] = (int32_t)sweep->batches[first + k];
        sweep->energy_left[s->batch_of[k]] -= sweep->energies[first + k];
        mean_energy += sweep->energies[first + k] / count;
    }
    for (int k = 0; k < count; k++) {
        const float *restrict sum = sweep->sums + s->batch_of[k] * rank;
        float *restrict weighted = s->weighted + k * rank;
        double left = sweep->energy_left[s->batch_of[k]];
        float to_come = left > 0 ? (float)(sweep->lookahead * left / mean_energy) : 0;
        for (Py_ssize_t axis = 0; axis < rank; axis++)
            weighted[axis] = sum[axis] / (1 + to_come * sweep->spectrum[axis]);
    }
    /* Centring the points changes no optimum, and brings the rows' duals near 0. */
    float *restrict mean = s->mean, *restrict points = s->points;
    memset(mean, 0, rank * sizeof *mean);
    for (int k = 0; k < count; k++)
        for (Py_ssize_t axis = 0; axis < rank; axis++) mean[axis] += sweep->factor[rows[k] * rank + axis];
    for (int column = 0; column < stride; column += 4) {
        const float *four[4]; /* the last point fills the padding */
        for (int k = 0; k < 4; k++)
            four[k] = sweep->factor + rows[column + k < count ? column + k : count - 1] * rank;
        for (Py_ssize_t axis = 0; axis < rank; axis++) {
            Four entries = {four[0][axis], four[1][axis], four[2][axis], four[3][axis]};
            *(Four *)(points + axis * stride + column) = entries - mean[axis] * (1.0f / count);
        }
    }
    NAMED(multiply)(s, count, stride, rank);
    NAMED(reduce)(s, count, stride);
    if (kinds[0] >= 0) NAMED(forbid)(sweep, s, kinds, count, stride);
    NAMED(assign)(s, count, stride);
    for (int k = 0; k < count; k++) {
        const int64_t batch = sweep->batches[first + k] = s->batch_of[s->row_of[k]];
        const float *restrict point = sweep->factor + rows[k] * rank;
        float *restrict sum = sweep->sums + batch * rank;
        for (Py_ssize_t axis = 0; axis < rank; axis++) sum[axis] += point[axis];
        if (kinds[0] >= 0) sweep->occupancy[kinds[k] * sweep->n_batches + batch]++;
    }
}

#undef LANES
#undef TARGET
