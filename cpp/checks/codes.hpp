// Checks of the kernels behind codes and the inverted file. The digest pins the codes, which are the same on every
// target.
#pragma once

#include "../search/exact_scans.hpp"
#include "../search/ivf_search.hpp"
#include "harness.hpp"

namespace fjlt::checks {

constexpr float test_curve[] = {3.6f, 0, 2.49f, 1.44f, 1.5f, 3.42f};

inline void check_levels(Index d, int bits) {
    const Levels levels(d, bits, test_curve);
    std::vector<float> z = drawn<float>(d, random_value), back(d);
    std::vector<std::uint8_t> code(levels.code_bytes());
    const CodeFactors factors = levels.encode(z.data(), code.data());
    levels.decode(code.data(), 1, code.data() + levels.plane_bytes, back.data());
    double squared = 0, product = 0;
    for (Index i = 0; i < d; ++i) {
        squared += z[i] * z[i], product += z[i] * back[i];
        expect((z[i] < 0) == (back[i] < 0), "a level has the wrong sign");
        expect(i == 0 || std::abs(z[i]) < std::abs(z[0]) || std::abs(back[i]) >= std::abs(back[0]),
               "the levels are out of order");
    }
    expect(std::abs(product / squared - 1) < 1e-5 && std::abs(factors.length * factors.length / squared - 1) < 1e-5,
           "a code's factors are wrong");
    std::uint64_t digest = 0;
    for (const std::uint8_t byte : code) digest = splitmix64(digest, byte);
    std::printf("levels %d %d %016llx\n", int(d), bits, static_cast<unsigned long long>(digest));
}

inline std::vector<std::uint8_t> in_blocks(const std::vector<std::uint8_t>& codes, Index count, Index bytes) {
    std::vector<std::uint8_t> blocks(ceil_div(count, block_points) * block_points * bytes);
    for (Index point = 0; point < count; ++point)
        for (Index byte = 0; byte < bytes; ++byte)
            blocks[(point / block_points * bytes + byte) * block_points + place_in_block(point % block_points)] =
                codes[point * bytes + byte];
    return blocks;
}

template <class Distance>
void expect_the_nearest(Index count, Index queries, Index n, const Vector& distances, const std::vector<Index>& points,
                        Distance&& distance) {
    for (Index query = 0; query < queries; ++query) {
        std::vector<std::pair<double, Index>> all;
        for (Index point = 0; point < count; ++point) all.emplace_back(distance(query, point), point);
        std::partial_sort(all.begin(), all.begin() + n, all.end());
        for (Index i = 0; i < n; ++i)
            expect(all[i] == std::pair(distances[query * n + i], points[query * n + i]),
                   "these are not the nearest points");
    }
}

inline void check_hamming(Index count, Index bytes, Index queries, int threads) {
    const Index n = std::min<Index>(count, 7);
    const auto codes = drawn<std::uint8_t>(count * bytes, random_word),
               asked = drawn<std::uint8_t>(queries * bytes, random_word);
    const auto rows = [&](const std::vector<std::uint8_t>& bits) {
        return Rows{
            reinterpret_cast<const char*>(bits.data()), Element::u8, Index(bits.size()) / bytes, bytes, bytes, 1};
    };
    for (const Metric metric : {Metric::hamming, Metric::jaccard})
        for (const bool by_tables : {true, false}) {
            Vector distances(queries * n, INFINITY);
            std::vector<Index> points(queries * n, -1);
            const ScanRequest request{metric, queries, count, 0, Hidden{}, {distances.data(), points.data(), n}};
            if (by_tables)
                scan_bits(request, asked.data(), in_blocks(codes, count, bytes).data(), bytes, {threads});
            else
                scan_rows(request, rows(asked), rows(codes), {threads});
            expect_the_nearest(count, queries, n, distances, points, [&](Index query, Index point) {
                double differing = 0, either = 0;
                for (Index byte = 0; byte < bytes; ++byte) {
                    differing += __builtin_popcount(codes[point * bytes + byte] ^ asked[query * bytes + byte]);
                    either += __builtin_popcount(codes[point * bytes + byte] | asked[query * bytes + byte]);
                }
                return metric == Metric::hamming ? differing : differing / std::max(either, 1.0);
            });
        }
}

// Points with independent entries need no rotation. They are small integers, whose distances are exact.
inline void check_inverted_file(Index count, Index queries, int threads) {
    constexpr Index d = 64, cells = 3, n = 5;
    auto small_number = [] { return int(random_word() % 17) - 8; };
    const auto data = drawn<float>(count * d, small_number), asked = drawn<float>(queries * d, small_number);
    const auto words = drawn<std::uint32_t>(cells * d / 2, [] { return 0x3f803f80u | (random_word() & 0x80008000u); });
    const std::vector<float> ones(cells, 1), squares(cells, d);
    const Centres centres{words.data(), ones.data(), squares.data(), cells, d};
    const Levels levels(d, 1, test_curve);
    const Index starts[] = {0, count / 3, count / 3, count}, padded = ceil_div(count, block_points) * block_points;
    std::vector<float> offsets(padded), slopes(padded), z(d);
    std::vector<std::uint8_t> signs, code(levels.code_bytes());
    std::vector<std::uint32_t> numbers;
    for (Index point = 0; point < count; ++point) {
        std::copy_n(&data[point * d], d, z.data());
        subtract_centre(centres, point < starts[1] ? 0 : 2, z.data(), offsets[point], slopes[point]);
        levels.encode(z.data(), code.data());
        signs.insert(signs.end(), code.begin(), code.begin() + d / 8);
        numbers.push_back(std::uint32_t(point));
    }
    const auto blocks = in_blocks(signs, count, d / 8);
    auto rows = [](const std::vector<float>& values) {
        return Rows{
            reinterpret_cast<const char*>(values.data()), Element::f32, Index(values.size()) / d, d, 4 * d, 4, nullptr};
    };
    const InvertedLists lists{blocks.data(), nullptr, offsets.data(), slopes.data(), numbers.data(), starts, cells};
    const InvertedFile file{d,
                            Metric::euclidean,
                            {nullptr, 1, d},
                            [](float*, Index) {},
                            centres,
                            {lists},
                            CellShapes(lists, d),
                            {rows(data)},
                            {0},
                            {}};
    const std::uint8_t flags[] = {1, 0, 1};
    const Index list[] = {5, count - 1};
    const Hidden hidden{flags, 3, list, 2};
    Vector distances(queries * n);
    std::vector<Index> points(queries * n);
    std::vector<IvfWork> work(queries);
    search_inverted_file(file, {{2, 1, 0.1f, 0, 4, 2, 5, 1e-7f}, n, hidden}, rows(asked),
                         {{distances.data(), points.data(), n}, work.data()}, {threads});
    expect(work[0].scanned == count && (count < 10000 || work[0].reranked < count * 3 / 4),
           "the estimates rule nothing out");
    expect_the_nearest(count, queries, n, distances, points, [&](Index query, Index point) {
        double sum = point == 0 || point == 2 || point == 5 || point == count - 1 ? INFINITY : 0;
        for (Index j = 0; j < d; ++j)
            sum += (data[point * d + j] - asked[query * d + j]) * (data[point * d + j] - asked[query * d + j]);
        return sum;
    });
}

inline void check_selection(Index size) {
    std::vector<float> sorted = drawn<float>(size, random_value), values = sorted;
    values.resize(ivf::in_whole_vectors(size), ivf::absent);
    std::sort(sorted.begin(), sorted.end());
    const ivf::Floats floats{values.data(), Index(values.size())};
    expect(floats.range() == std::pair(sorted.front(), sorted.back()), "the range is wrong");
    for (const Index count : {Index(1), size / 2 + 1, size}) {
        std::vector<float> least;
        floats.for_each_up_to(floats.limit_for(count), [&](Index at) { least.push_back(values[at]); });
        std::sort(least.begin(), least.end());
        const auto end = std::upper_bound(sorted.begin(), sorted.end(), sorted[count - 1]);
        expect(std::equal(least.begin(), least.end(), sorted.begin(), end), "these are not the least values");
    }
}

inline void check_sign_tables(Index length) {
    const std::vector<float> query = drawn<float>(length, random_value);
    std::vector<std::uint8_t> tables(4 * length), residuals(4 * length);
    const TableScale scale = fill_sign_tables(query.data(), length, tables.data(), residuals.data());
    double product = 0, sum = 0;
    for (Index at = 0; at < length; at += 4) {
        const int entry = random_word() % 16;
        for (int i = 0; i < 4; ++i) product += entry >> i & 1 ? -query[at + i] : query[at + i];
        sum += tables[4 * at + entry] + residuals[4 * at + entry] / double(residual_steps);
    }
    const double greatest_error = double(length / 4) * scale.step / residual_steps;
    expect(std::abs(scale.step * sum + scale.base - product) <= greatest_error, "the residuals are wrong");
}

inline void check_codes() {
    for (Index length : {4, 32, 800}) check_sign_tables(length);
    for (Index size : {1, 16, 65, 1000}) check_selection(size);
    for (Index d : {1, 7, 8, 17, 24, 100})
        for (int bits : {1, 2, 4, 8}) check_levels(d, bits);
    for (Index bytes : {2, 32, 1030})
        for (Index count : {1, 200}) check_hamming(count, bytes, 7, 1);
    check_hamming(50000, 32, 3, 4);
    check_inverted_file(70, 9, 1);
    check_inverted_file(1000, 11, 3);
    check_inverted_file(100000, 1, 2);
}

}  // namespace fjlt::checks
