// MPLP++, MPLP, the uniform update and the soft handshake on the edges of one matching. The host sets RULE.
// See _dual/rules.

struct End {
    real *belief, *message;
    double *total;
    int labels;

    // `rest` is the belief without the message. The float64 total gets the message less what rounding can have added.
    DEVICE void receive(int s, real rest, real value, double error) const {
        value = rest < INF ? value : real(0);
        message[s] = value;
        belief[s] = rest + value;
        if (rest < INF) total[s] += value - error;
    }
};

// A team that is not `busy` has no edge of its own, and only keeps its warp's shuffles together.
template <class Team>
DEVICE void update_edge(Edge edge, bool busy, int buffer_size, int on_chip, int lanes, double slack, const Node *nodes,
                        const real *tables, real *messages, real *beliefs, double *totals, const double *heat) {
    constexpr bool IS_SOFT = RULE == SOFT_HANDSHAKE;
    Node first = nodes[edge.u], second = nodes[edge.v];
    real *message = messages + (long long)edge.message * lanes;
    End u{beliefs + first.at, message, totals + first.at, busy ? first.labels : 0};
    End v{beliefs + second.at, message + padded(first.labels, lanes), totals + second.at, busy ? second.labels : 0};

    Team team(Costs(tables + edge.table, v.labels, u.labels, lanes, edge.form), buffer_size, on_chip);
    real *a = team.vectors, *c = a + team.buffer_size, *for_u = c + team.buffer_size, *for_v = for_u + team.buffer_size;
    real temperature = IS_SOFT && edge.form == TABLE ? real(*heat) : real(0);
    for (int s = team.rank; s < u.labels; s += Team::SIZE) a[s] = u.belief[s] - u.message[s];
    for (int t = team.rank; t < v.labels; t += Team::SIZE) c[t] = v.belief[t] - v.message[t];
    team.sync();  // a and c are whole
    team.template to_u<IS_SOFT>(c, for_u, temperature);

    if (RULE == HANDSHAKE || IS_SOFT) {
        for (int s = team.rank; s < u.labels; s += Team::SIZE) for_u[s] = a[s] < INF ? real(0.5) * (a[s] - for_u[s]) : INF;
        team.sync();  // u's offer is whole
        team.template to_v<IS_SOFT>(for_u, for_v, temperature);
        team.sync();  // other threads have made this thread's part of for_v
        for (int t = team.rank; t < v.labels; t += Team::SIZE) {
            v.receive(t, c[t], for_v[t], slack * magnitude(for_v[t]));
            for_v[t] = c[t] < INF ? -for_v[t] : INF;
        }
        team.sync();  // what v leaves is whole
        team.template to_u<IS_SOFT>(for_v, for_u, temperature);
        for (int s = team.rank; s < u.labels; s += Team::SIZE)
            u.receive(s, a[s], for_u[s], (slack + ROUNDOFF) * magnitude(for_u[s]));
        return;
    }

    team.template to_v<false>(a, for_v, 0);
    team.sync();
    real least = INF;
    if (RULE == UNIFORM) {
        for (int s = team.rank; s < u.labels; s += Team::SIZE) least = lesser(a[s] + for_u[s], least);
        least = team.least(least);
    }
    auto hand_back = [&](const End &end, const real *rest, const real *minima) {
        for (int s = team.rank; s < end.labels; s += Team::SIZE) {
            real value = RULE == MPLP ? real(0.5) * (minima[s] - rest[s]) : real(0.5) * least - rest[s];
            double rounded = RULE == MPLP ? 0.5 * magnitude(minima[s]) : double(magnitude(rest[s])) + magnitude(least);
            end.receive(s, rest[s], value, (slack + ROUNDOFF) * magnitude(value) + ROUNDOFF * rounded);
        }
    };
    hand_back(u, a, for_u);
    hand_back(v, c, for_v);
}

// Each block takes a group of like edges, so that one launch serves a matching with tables of all sizes.
KERNEL update_edges(const Group *groups, const int *chosen, int buffer_size, int on_chip, int lanes, double slack,
                    const Edge *edges, const Node *nodes, const real *tables, real *messages, real *beliefs, double *totals,
                    const double *heat) {
    Group group = groups[blockIdx.x];
    with_team(group.team, [&](auto tag) {
        using Team = typename decltype(tag)::Team;
        int member = threadIdx.x / Team::SIZE;
        bool busy = member < group.count;
        update_edge<Team>(edges[chosen[group.first + (busy ? member : 0)]], busy, buffer_size, on_chip, lanes, slack, nodes,
                          tables, messages, beliefs, totals, heat);
    });
}

// A warp for each node: its part of the bound, a fresh belief, and its total back to its unary.
KERNEL settle_nodes(int count, const Node *nodes, const double *unaries, real *beliefs, double *totals, double *minima) {
    long long index = (long long)blockIdx.x * (THREADS / 32) + threadIdx.x / 32;
    if (index >= count) return;
    Node node = nodes[index];
    double least = INF;
    for (long long at = node.at + threadIdx.x % 32; at < node.at + node.labels; at += 32) {
        least = lesser(totals[at], least);
        beliefs[at] = real(totals[at]);
        totals[at] = unaries[at];
    }
    least = least_across<32>(least);
    if (threadIdx.x % 32 == 0) minima[index] = least;
}
