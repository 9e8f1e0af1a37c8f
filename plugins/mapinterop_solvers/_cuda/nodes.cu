// TRW-S and min-sum diffusion on the nodes of one wavefront: all their edges at once, and then their shares.
// See _dual/node_kernel.py.

template <class Team>
DEVICE void collect_one(Send send, Node node, bool busy, int buffer_size, int lanes, const real *tables, real *messages,
                        const real *shares) {
    int labels = busy ? node.labels : 0, senders = busy ? send.senders : 0;
    const real *share = shares + (long long)send.share * lanes, *back = messages + (long long)send.back * lanes;

    // A table is read just once here, so there is nothing to gain from a copy on the chip.
    Team team(Costs(tables + send.table, send.to_v ? labels : senders, send.to_v ? senders : labels, lanes, send.form), buffer_size, 0);
    real *x = team.vectors, *out = x + team.buffer_size;
    for (int s = team.rank; s < senders; s += Team::SIZE) x[s] = share[s] - back[s];
    team.sync();
    // The host gives all sends of a group one direction, so that a warp's shuffles stay together.
    if (send.to_v) team.template to_v<false>(x, out, 0);
    else team.template to_u<false>(x, out, 0);
    team.sync();
    for (int s = team.rank; s < labels; s += Team::SIZE)
        messages[(long long)send.message * lanes + s] = shares[node.at + s] < INF ? out[s] : real(0);
}

KERNEL collect(const Group *groups, const int *chosen, int buffer_size, int, int lanes, const Send *sends, const int *receivers,
               const Node *nodes, const real *tables, real *messages, const real *shares) {
    Group group = groups[blockIdx.x];
    with_team(group.team, [&](auto tag) {
        using Team = typename decltype(tag)::Team;
        int member = threadIdx.x / Team::SIZE;
        bool busy = member < group.count;
        int index = chosen[group.first + (busy ? member : 0)];
        collect_one<Team>(sends[index], nodes[receivers[index]], busy, buffer_size, lanes, tables, messages, shares);
    });
}

// One warp or a whole block for each node: lanes go along the labels, and warps along the messages.
KERNEL share_out(int first, int count, int warps, int lanes, double slack, const Visit *visits, const Node *nodes,
                 const double *unaries, const real *messages, real *beliefs, real *shares, double *totals, double *minima) {
    long long index = (long long)blockIdx.x * (THREADS / 32 / warps) + threadIdx.x / 32 / warps;
    if (index >= count) return;
    Visit visit = visits[first + index];
    Node node = nodes[visit.node];
    int degree = nodes[visit.node + 1].links - node.links, stride = padded(node.labels, lanes);
    int lane = threadIdx.x % 32, warp = threadIdx.x / 32 % warps;
    const real *own = messages + (long long)visit.messages * lanes;
    double *parts = (double *)shared_bytes, least = INF, error = 1.01 * (slack + ROUNDOFF);

    for (int base = 0; base < node.labels; base += 32) {
        int s = base + lane;
        double sum = 0;
        for (int k = warp; k < degree && s < node.labels; k += warps) {
            double message = own[(long long)k * stride + s];
            sum += message - error * magnitude(message);
        }
        if (warps > 1) {
            parts[threadIdx.x] = sum;
            __syncthreads();
            for (int other = 1; other < warps && warp == 0; other++) sum += parts[32 * other + lane];
            __syncthreads();
        }
        if (warp == 0 && s < node.labels) least = lesser(totals[node.at + s] = sum + unaries[node.at + s], least);
    }
    if (warp) return;
    least = least_across<32>(least);
    for (int s = lane; s < node.labels; s += 32) {
        beliefs[node.at + s] = real(totals[node.at + s]);
        shares[node.at + s] = real(visit.weight * (1 - 8 * ROUNDOFF) * (totals[node.at + s] - least));
    }
    if (lane == 0) minima[visit.node] = least;
}
