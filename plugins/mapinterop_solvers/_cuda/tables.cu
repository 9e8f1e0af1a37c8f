// Two ways for a team of threads to pass messages through one edge. Rules are written once, for either.
// The host puts `real`, THREADS, TEAMS, the forms, and the records of _models/packed.py in front of this file.

#define DEVICE __device__ __forceinline__
// Asking for only one block per multiprocessor keeps ptxas from spilling registers to fit more.
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 1)
#define ALL 0xffffffffu
#define INF (real(__int_as_float(0x7f800000)))
#define ROUNDOFF (sizeof(real) == 4 ? 0x1p-24 : 0x1p-53)

extern __shared__ __align__(16) unsigned char shared_bytes[];

template <class T> DEVICE T lesser(T a, T b) { return a < b ? a : b; }
template <class T> DEVICE T magnitude(T a) { return a < 0 ? -a : a; }
DEVICE int padded(int labels, int lanes) { return (labels + lanes - 1) & -lanes; }

template <int WIDTH, class T> DEVICE T least_across(T value) {
#pragma unroll
    for (int distance = WIDTH / 2; distance; distance /= 2) value = lesser(value, __shfl_xor_sync(ALL, value, distance));
    return value;
}

template <class T> DEVICE T sum_across_warp(T value) {
#pragma unroll
    for (int distance = 16; distance; distance /= 2) value += __shfl_xor_sync(ALL, value, distance);
    return value;
}

// The parts of a soft minimum. They need few digits in either precision; a weight is 1 at the minimum itself.
DEVICE float weight(real cost, real least, real coldness) { return cost < INF ? exp2f(float((least - cost) * coldness)) : 0.f; }
DEVICE real softened(real least, float weights, real temperature) {
    return weights > 1.f ? least - temperature * log2f(weights) : least;
}

// An edge's costs in global memory: a table with a row for each label of v, or a distance function.
struct Costs {
    const real *data;
    int rows, columns, stride, form;

    DEVICE Costs(const real *data, int rows, int columns, int lanes, int form)
        : data(data), rows(rows), columns(columns), stride(columns < LONG_ROW ? columns : padded(columns, lanes)), form(form) {}

    DEVICE real at(int t, int s) const {
        if (form == TABLE) return data[(long long)t * stride + s];
        int distance = magnitude(s - t);
        return data[distance < int(data[0]) ? HEAD + distance : 1];
    }
};

// WIDTH lanes of a warp. Lane s keeps column s in registers, so each row is read once, by neighbouring lanes.
// Every lane of the warp must make every call; a team without an edge has no rows.
template <int WIDTH> struct Tile {
    static constexpr int SIZE = WIDTH;
    real column[WIDTH];
    int rank, rows;
    real *vectors;
    int buffer_size;

    DEVICE Tile(const Costs &costs, int, int) : rank(threadIdx.x % WIDTH), rows(costs.rows), buffer_size(WIDTH) {
        vectors = (real *)shared_bytes + threadIdx.x / WIDTH * 4 * WIDTH;
#pragma unroll
        for (int t = 0; t < WIDTH; t++) column[t] = t < rows && rank < costs.columns ? costs.at(t, rank) : INF;
        has_column = rank < costs.columns;
    }

    DEVICE void sync() const { __syncwarp(); }

    // out[s] = min over t of cost(t, s) + y[t]
    template <bool SOFT> DEVICE void to_u(const real *y, real *out, real temperature) const {
        real least = INF;
#pragma unroll
        for (int t = 0; t < WIDTH; t++)
            if (t < rows) least = lesser(column[t] + y[t], least);
        if (SOFT && temperature > 0) {
            float weights = 0;
            real coldness = 1.f / float(temperature);
#pragma unroll
            for (int t = 0; t < WIDTH; t++)
                if (t < rows) weights += weight(column[t] + y[t], least, coldness);
            least = softened(least, weights, temperature);
        }
        out[rank] = least;
    }

    // out[t] = min over s of cost(t, s) + x[s]
    template <bool SOFT> DEVICE void to_v(const real *x, real *out, real temperature) const {
        real own = has_column ? x[rank] : INF;
        real least = transposed<real>([&](int t) { return column[t] + own; }, [](real a, real b) { return lesser(a, b); });
        if (SOFT) {
            real coldness = 1.f / float(temperature);
            float weights = transposed<float>(
                [&](int t) { return weight(column[t] + own, __shfl_sync(ALL, least, t, WIDTH), coldness); },
                [](float a, float b) { return a + b; });
            if (temperature > 0) least = softened(least, weights, temperature);
        }
        out[rank] = least;
    }

    DEVICE real least(real value) const { return least_across<WIDTH>(value); }

  private:
    bool has_column;

    // Lane t gets row t combined over all lanes, in WIDTH - 1 shuffles: each step trades half of what a lane holds.
    template <class T, class Term, class Combine> DEVICE T transposed(Term term, Combine combine) const {
        T held[WIDTH];
#pragma unroll
        for (int t = 0; t < WIDTH; t++) held[t] = term(t);
#pragma unroll
        for (int half = WIDTH / 2; half; half /= 2) {
#pragma unroll
            for (int t = 0; t < WIDTH / 2; t++)
                if (t < half) {
                    T low = held[t], high = held[t + half];
                    held[t] = combine(rank & half ? high : low, __shfl_xor_sync(ALL, rank & half ? low : high, half));
                }
        }
        return held[0];
    }
};

// A whole block. A table of at most `on_chip` entries is copied to shared memory, and so read from outside only once.
struct Block {
    static constexpr int SIZE = THREADS;
    Costs costs;
    int rank;
    real *vectors;
    int buffer_size;

    DEVICE Block(const Costs &source, int buffer_size, int on_chip) : costs(source), rank(threadIdx.x), buffer_size(buffer_size) {
        vectors = (real *)shared_bytes + THREADS / 32;
        long long entries = (long long)costs.rows * costs.stride;
        if (costs.form == TABLE && entries <= on_chip) {
            real *copy = vectors + 4 * buffer_size;
            for (int cell = rank; cell < entries; cell += THREADS) copy[cell] = source.data[cell];
            costs.data = copy;
        }
    }

    DEVICE void sync() const { __syncthreads(); }

    template <bool SOFT> DEVICE void to_u(const real *y, real *out, real temperature) const {
        if (costs.form != TABLE) return through_distance(y, costs.rows, out, costs.columns);
        for (int s = rank; s < costs.columns; s += THREADS) {
            real least = INF;
            for (int t = 0; t < costs.rows; t++) least = lesser(costs.at(t, s) + y[t], least);
            float weights = 0;
            real coldness = 1.f / float(temperature);
            for (int t = 0; SOFT && t < costs.rows; t++) weights += weight(costs.at(t, s) + y[t], least, coldness);
            out[s] = softened(least, weights, temperature);
        }
    }

    template <bool SOFT> DEVICE void to_v(const real *x, real *out, real temperature) const {
        if (costs.form != TABLE) return through_distance(x, costs.columns, out, costs.rows);
        int lane = rank % 32;
        for (int t = rank / 32; t < costs.rows; t += THREADS / 32) {
            real least = INF;
            for (int s = lane; s < costs.columns; s += 32) least = lesser(costs.at(t, s) + x[s], least);
            least = least_across<32>(least);
            if (SOFT) {
                float weights = 0;
                real coldness = 1.f / float(temperature);
                for (int s = lane; s < costs.columns; s += 32) weights += weight(costs.at(t, s) + x[s], least, coldness);
                least = softened(least, sum_across_warp(weights), temperature);
            }
            if (lane == 0) out[t] = least;
        }
    }

    DEVICE real least(real value) const {
        real *by_warp = (real *)shared_bytes;
        value = least_across<32>(value);
        if (rank % 32 == 0) by_warp[rank / 32] = value;
        __syncthreads();
        for (int warp = 0; warp < THREADS / 32; warp++) value = lesser(by_warp[warp], value);
        __syncthreads();
        return value;
    }

  private:
    // Where no near cost is above the far one, the far cost is offered from the best label, and only the near are tried.
    DEVICE void through_distance(const real *x, int sources, real *out, int targets) const {
        real far = INF;
        int reach = sources + targets;
        if (costs.form != DISTANCE_WITH_CHEAP_FAR) {
            for (int s = rank; s < sources; s += THREADS) far = lesser(x[s], far);
            far = least(far) + costs.data[1];
            reach = int(costs.data[0]) - 1;
        }
        for (int t = rank; t < targets; t += THREADS) {
            real best = far;
            for (int s = t > reach ? t - reach : 0; s < sources && s <= t + reach; s++) best = lesser(costs.at(t, s) + x[s], best);
            out[t] = best;
        }
    }
};

template <class Kind> struct Tag { using Team = Kind; };

// Calls `work` with the tag of a block's kind of team. Only the kinds that are bits of TEAMS are compiled.
template <int KIND = 0, class Work> DEVICE void with_team(int kind, Work work) {
    if constexpr (KIND < TILE_KINDS) {
        if constexpr (TEAMS >> KIND & 1)
            if (kind == KIND) return work(Tag<Tile<(NARROWEST_TILE << KIND)>>());
        with_team<KIND + 1>(kind, work);
    } else if constexpr (TEAMS >> KIND & 1) {
        work(Tag<Block>());
    }
}

// Each block sums a fixed share, so the bound does not depend on timing. Run once with many blocks, then with one.
KERNEL sum_up(int count, const double *terms, double *sums) {
    double *by_warp = (double *)shared_bytes, sum = 0;
    for (long long k = (long long)blockIdx.x * THREADS + threadIdx.x; k < count; k += (long long)gridDim.x * THREADS) sum += terms[k];
    sum = sum_across_warp(sum);
    if (threadIdx.x % 32 == 0) by_warp[threadIdx.x / 32] = sum;
    __syncthreads();
    if (threadIdx.x == 0) {
        for (int warp = 1; warp < THREADS / 32; warp++) sum += by_warp[warp];
        sums[blockIdx.x] = sum;
    }
}
