// Checks of the kernels behind close pairs. The digests pin codes and distances, which every target shares.
#pragma once

#include "../distance/listed.hpp"
#include "../pairs/join.hpp"
#include "../pairs/parity_codes.hpp"
#include "harness.hpp"

namespace fjlt::checks {

inline Index plainly_differing(const Word* a, const Word* b, Index words) {
    Index total = 0;
    for (Index bit = 0; bit < 64 * words; ++bit) total += (a[bit / 64] ^ b[bit / 64]) >> bit % 64 & 1;
    return total;
}

// Rows 2 i and 2 i + 1 lie at `offset` from the origin and at distance 1, which is a tenth of w.
inline void check_parity_codes(Index d, double offset) {
    using namespace pairs;
    constexpr Index count = 200;
    start_case<double>("parity codes", count, d);
    Vector values = drawn<double>(count * d, [&] { return offset + 64 * random_value(); });
    for (Index row = 1; row < count; row += 2)
        for (Index j = 0; j < d; ++j) values[row * d + j] = values[(row - 1) * d + j] + (j == row % d);
    std::vector<Word> codes(count * parity_words);
    const auto follows_the_law = [&] {
        Vector differing;
        for (Index row = 1; row < count; ++row)
            differing.push_back(plainly_differing(&codes[row * parity_words], &codes[(row - 1) * parity_words], 8));
        double total = 0;
        for (Index row = 0; row < count; row += 2) total += differing[row];
        expect(std::abs(total / (count / 2 * parity_bits) - 0.0798) < 0.008, "bits differ too often or too seldom");
        return differing;
    };
    SameBits dense, sparse;
    for (const int threads : thread_counts)
        for (const Layout layout : layouts) {
            Matrix<double> matrix(count, d, layout, values);
            ParityEncoder(7, 0x1p31 / 512 / 10).encode(Rows::of(matrix.array()), codes.data(), {threads});
            dense(follows_the_law());
        }
    const SparseRows<double, std::int32_t> rows(values, d);
    ParityEncoder(7, 0x1p31 / 64 / 10).encode(rows.csr(), nullptr, codes.data(), {3});
    sparse(follows_the_law());
}

inline void check_pair_values(Metric metric, Index d) {
    constexpr Index count = 9, listed = 40;
    start_case<float>("pair distances", count, d);
    const Vector values = drawn<double>(count * d, [] { return random_word() % 3 ? random_value() : 0; });
    const Vector weights = drawn<double>(count, random_value);
    const auto rows = drawn<Index>(2 * listed, [] { return random_word() % count; });
    const Index *first = rows.data(), *second = first + listed;
    Vector wanted(listed), got(listed);
    for (Index k = 0; k < listed; ++k)
        for (Index j = 0; j < d; ++j) {
            const double x = values[first[k] * d + j] * weights[first[k]];
            const double y = values[second[k] * d + j] * weights[second[k]];
            wanted[k] +=
                metric == Metric::inner ? -x * y : std::pow(std::abs(x - y), metric == Metric::manhattan ? 1 : 2);
        }
    const auto measure = [&](const Rows& points) {
        pair_values(metric, points, first, points, second, listed, INFINITY, got.data(), {3});
        expect_close<double>(got, wanted);
    };
    SameBits same;
    for (const Layout layout : layouts) {
        measure(Rows::of(Matrix<float>(count, d, layout, values).array(), weights.data()));
        same(got);
    }
    measure(Rows::of(AnyCsr::of(SparseRows<float, Index>(values, d).csr()), d, weights.data()));
}

inline void check_join(Index count, Index words, Index groups, Index per_group) {
    using namespace pairs;
    start_case<double>("join", count, words);
    const auto codes = drawn<Word>(count * words, random_word);
    std::vector<Word> masks(groups * (per_group + 1) * words);
    for (Index mask = 0; mask < groups * (per_group + 1); ++mask)
        for (int bit = 0; bit < 4; ++bit) masks[mask * words + random_word() % words] |= Word(1) << random_word() % 64;
    const Keys keys{masks.data(), words, per_group};
    for (Index group = 0; group < groups; ++group)
        for (Index at = words; at < (per_group + 1) * words; ++at)
            masks[group * (per_group + 1) * words + at] |= keys.shared(group)[at % words];
    std::vector<Index> rows;
    for (Index row = 0; row < count; ++row)
        if (row % 7) rows.push_back(row);
    const Selection selection{rows.data(), Index(rows.size()), count / 8, count / 16};
    const Index most = 31 * words;
    std::vector<Pair> wanted;
    for (const Index i : rows)
        for (const Index j : rows) {
            if (i >= j || i >= selection.firsts_end || j < selection.seconds_begin) continue;
            bool met = false;
            for (Index key = 0; key < groups * per_group; ++key) {
                Word differing = 0;
                for (Index k = 0; k < words; ++k)
                    differing |=
                        (codes[i * words + k] ^ codes[j * words + k]) & keys.key(key / per_group, key % per_group)[k];
                met |= differing == 0;
            }
            if (met && plainly_differing(&codes[i * words], &codes[j * words], words) <= most) wanted.push_back({i, j});
        }
    const Index size = wanted.size();
    for (const int threads : thread_counts) {
        auto found = join(codes.data(), keys, selection, 0, groups, {most, size, count * count}, {threads}).value();
        std::sort(found.begin(), found.end());
        expect(size > 0 && found == wanted, "the join has other pairs");
        expect(!join(codes.data(), keys, selection, 0, groups, {most, size - 1, count * count}, {threads}) &&
                   !join(codes.data(), keys, selection, 0, groups, {most, size, 1}, {threads}),
               "the join passed a limit");
    }
}

inline void check_close_pairs() {
    check_parity_codes(3, 0), check_parity_codes(515, 0), check_parity_codes(40, 0x1p52);
    for (const Metric metric : {Metric::euclidean, Metric::inner, Metric::manhattan})
        for (const Index d : {1, 16, 151}) check_pair_values(metric, d);
    check_join(2500, 8, 2, 2), check_join(1500, 1, 1, 1), check_join(300, 19, 3, 2);
}

}  // namespace fjlt::checks
