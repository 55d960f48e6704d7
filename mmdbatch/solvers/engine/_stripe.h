/* The ADMM on one stripe, and its rounding. _wave.h includes this for each width of vector. */

TARGET static inline float NAMED(total)(Reals values) {
    union { Reals whole; Four parts[LANES / 4]; } split = {values};
    Four sum = split.parts[0];
    for (int part = 1; part < LANES / 4; part++) sum += split.parts[part];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* half_prox of prox.py. It iterates x = r - tau / (2 sqrt(x)), while Newton's steps keep up with
   1 / sqrt(x) from a first guess that halves the exponent of r. */
TARGET static inline Reals NAMED(prox)(Reals r, float tau, float threshold) {
    const Masks kept = r > threshold;
    r = (Reals)EITHER(kept, r, ALL(1.0f));
    Reals inverse_root = (Reals)(0x5f400000 - ((Masks)r >> 1)), x = r - tau / 2 * inverse_root;
    for (int step = 0; step < PROX_STEPS; step++) {
        inverse_root *= 1.5f - 0.5f * x * (inverse_root * inverse_root);
        x = r - tau / 2 * inverse_root;
    }
    return (Reals)(kept & EITHER(x < 1.0f, x, ALL(1.0f)));
}

/* Centre and scale the costs, and guess the duals. */
TARGET static void NAMED(start)(const Settings *settings, const Stripe *s) {
    const int count = s->count, stride = s->stride;
    float *real = s->column_shift, whole = 0;
    for (int j = 0; j < stride; j++) real[j] = j < count, s->column_sum[j] = s->column_dual[j] = 0;
    for (int i = 0; i < count; i++) {
        float *cost = s->cost + i * stride;
        Reals sum = {0};
        for (int j = 0; j < stride; j += LANES) sum += AT(cost + j) * AT(real + j);
        const float mean = NAMED(total)(sum) / count;
        for (int j = 0; j < stride; j += LANES)
            AT(s->column_sum + j) += AT(cost + j) = (AT(cost + j) - mean) * AT(real + j);
    }
    for (int i = 0; i < count; i++) {
        Reals squares = {0};
        for (int j = 0; j < stride; j += LANES) {
            Reals cost = AT(s->cost + i * stride + j) -= AT(s->column_sum + j) * (1.0f / count);
            squares += cost * cost, AT(s->column_dual + j) += cost * cost;
        }
        whole += s->row_dual[i] = NAMED(total)(squares);
    }
    const float scale = 1 / fmaxf(settings->cost_unit * sqrtf(whole) / count, 1e-30f);
    const float lead = -scale / settings->schedule[0];
    for (int i = 0; i < count; i++) {
        float *restrict cost = s->cost + i * stride;
        const float *restrict noise = settings->noise + i * settings->width;
        for (int j = 0; j < count; j++) cost[j] = cost[j] * scale + noise[j];
        for (int j = count; j < stride; j++) cost[j] = NEVER;
        s->row_dual[i] = lead * sqrtf(s->row_dual[i] / count);
        s->column_dual[i] = lead * sqrtf(s->column_dual[i] / count);
        s->row_shift[i] = s->column_shift[i] = 0;
    }
    memset(s->x, 0, count * stride * sizeof *s->x);
    memset(s->marks, 0, (count * stride / LANES / 64 + 2) * sizeof *s->marks);
}

/* (4.4). It leaves the sums of X's rows and columns. Nearly all of X is 0 and stays so, so a quick
   pass first marks the vectors in which anything happens. Bits are quicker for that than a list,
   whose stores would hold up the loads behind them. */
TARGET static void NAMED(x_step)(const Stripe *s, float beta, float tau) {
    const Py_ssize_t count = s->count, stride = s->stride, vectors = stride / LANES;
    const float threshold = 1.5f * cbrtf(tau * tau), weight = 1 / beta;
    float *restrict row = s->row_shift, *restrict column = s->column_shift, *restrict x = s->x;
    float *restrict row_sum = s->row_sum, *restrict column_sum = s->column_sum;
    const float *restrict cost = s->cost;
    uint64_t *restrict marks = s->marks; /* those where X is not 0 are marked already */
    for (Py_ssize_t k = 0; k < stride; k += LANES) {
        AT(row + k) += AT(s->row_dual + k), AT(column + k) += AT(s->column_dual + k) + tau;
        AT(row_sum + k) = AT(column_sum + k) = ALL(0.0f);
    }
    for (Py_ssize_t i = 0, first = 0; i < count; i++, first += vectors) {
        const Reals least = ALL(threshold - row[i]);
        uint64_t found = 0;
        for (Py_ssize_t j = stride - LANES; j >= 0; j -= LANES)
            found = 2 * found + ANY_ABOVE(AT(column + j) - weight * AT(cost + i * stride + j), least);
        marks[first >> 6] |= found << (first & 63), marks[(first >> 6) + 1] |= found >> 1 >> (63 - (first & 63));
    }
    const int64_t inverse = ((int64_t)1 << 32) / vectors + 1; /* spares a division */
    for (Py_ssize_t word = 0; 64 * word < count * vectors; word++) {
        uint64_t positive = 0;
        for (uint64_t left = marks[word]; left; left &= left - 1) {
            const Py_ssize_t k = 64 * word + __builtin_ctzll(left), at = k * LANES;
            const Py_ssize_t i = k * inverse >> 32, j = at - i * stride;
            const Reals r = AT(x + at) + row[i] + AT(column + j) - weight * AT(cost + at);
            const Reals next = AT(x + at) = NAMED(prox)(r, tau, threshold);
            row_sum[i] += NAMED(total)(next), AT(column_sum + j) += next;
            positive |= (uint64_t)ANY_ABOVE(r, ALL(threshold)) << (k & 63);
        }
        marks[word] = positive;
    }
}

/* (4.7), (4.8) and the long step, for the rows or for the columns. */
TARGET static void NAMED(dual_step)(int count, const float *restrict sum, float mean_shortfall,
                                    float long_step, float rescale, float *restrict shift,
                                    float *restrict dual) {
    for (int k = 0; k < count; k += LANES) {
        const Reals total = AT(sum + k), at_least_one = (Reals)EITHER(total > 1.0f, total, ALL(1.0f));
        AT(shift + k) = (1 - total - mean_shortfall / 2) * (1.0f / count);
        AT(dual + k) = (AT(dual + k) + AT(shift + k) + long_step * (1 - total) / at_least_one) * rescale;
    }
}

/* A row's best column by X + second_choice * U, of those that are not `closed`. */
TARGET static inline int NAMED(best)(const Stripe *s, int i, float weight, const float *closed,
                                     float *score) {
    Reals most = ALL(-INFINITY);
    Masks block = {0};
    for (int j = 0; j < s->stride; j += LANES) {
        const int at = i * s->stride + j;
        Reals scores = AT(s->x + at) - weight * AT(s->cost + at) + AT(closed + j);
        Masks better = scores > most;
        most = (Reals)EITHER(better, scores, most), block = EITHER(better, (Masks){0} + j, block);
    }
    /* Scores are compared as integers, with the lane in the lowest bits: no branch is needed. */
    Masks bits = (Masks)most, keys = (bits ^ ((bits >> 31) & INT32_MAX)) & -LANES;
    int32_t lanes[LANES], key = INT32_MIN;
    memcpy(lanes, &keys, sizeof lanes);
    for (int lane = 0; lane < LANES; lane++)
        key = (lanes[lane] | lane) > key ? lanes[lane] | lane : key;
    *score = most[key & (LANES - 1)];
    return block[key & (LANES - 1)] + (key & (LANES - 1));
}

/* _rounded of reference.py. */
TARGET static void NAMED(round)(const Settings *settings, const Stripe *s, int64_t *columns) {
    const int count = s->count;
    const float second = settings->second_choice;
    const float weight = second / settings->schedule[2 * settings->steps - 2];
    float *closed = s->column_shift, *offer = s->column_sum, score;
    for (int k = 0; k < settings->width; k++) columns[k] = k < count ? -1 : k;
    for (int j = 0; j < s->stride; j++)
        closed[j] = j < count ? second * s->column_dual[j] : -INFINITY, s->taker[j] = -1;
    for (int pass = 0; pass < settings->rounding_passes; pass++) {
        for (int i = 0; i < count; i++) {
            if (columns[i] >= 0) continue;
            const int j = NAMED(best)(s, i, weight, closed, &score);
            score += second * s->row_dual[i];
            if (j < count && closed[j] != -INFINITY && (s->taker[j] < 0 || score > offer[j]))
                s->taker[j] = i, offer[j] = score;
        }
        for (int j = 0; j < count; j++)
            if (s->taker[j] >= 0) columns[s->taker[j]] = j, closed[j] = -INFINITY;
    }
    for (int i = 0, j = 0; i < count; i++) {
        if (columns[i] >= 0) continue;
        while (s->taker[j] >= 0) j++;
        columns[i] = j++;
    }
}

/* Returns the squared distance between the last X and its rounding. */
TARGET static float NAMED(solve_stripe)(const Settings *settings, const Stripe *s, int64_t *columns) {
    const int count = s->count;
    const float long_step = fmaxf(settings->long_step - 1.0f / count, 0);
    NAMED(start)(settings, s);
    for (int step = 0; step < settings->steps; step++) {
        const float *now = settings->schedule + 2 * step;
        const float rescale = step + 1 < settings->steps ? now[0] / now[2] : 1;
        NAMED(x_step)(s, now[0], now[1]);
        Reals sum = {0};
        for (int j = 0; j < s->stride; j += LANES) sum += AT(s->column_sum + j);
        const float shortfall = 1 - NAMED(total)(sum) / count;
        NAMED(dual_step)(count, s->row_sum, shortfall, long_step, rescale, s->row_shift, s->row_dual);
        NAMED(dual_step)(count, s->column_sum, shortfall, long_step, rescale, s->column_shift,
                         s->column_dual);
    }
    NAMED(round)(settings, s, columns);
    Reals squares = {0};
    for (int at = 0; at < count * s->stride; at += LANES) squares += AT(s->x + at) * AT(s->x + at);
    float gap = NAMED(total)(squares) + count;
    for (int i = 0; i < count; i++) gap -= 2 * s->x[i * s->stride + columns[i]];
    return gap;
}
