// Checks of the trellis and of the scan of codes, against plain loops. The digests pin paths and results.
#pragma once

#include "../quantize/code_scan.hpp"
#include "harness.hpp"

namespace fjlt::checks {

inline Trellis random_trellis(const std::vector<Index>& widths) {
    const Index coordinates = std::accumulate(widths.begin(), widths.end(), Index(0));
    const auto levels = drawn<float>(coordinates * 2 * nibble_values, random_value);
    return {widths.data(), Index(widths.size()), levels.data(), coordinates};
}

inline void check_trellis(const std::vector<Index>& widths) {
    constexpr int rows = Trellis::rows_together;
    const Trellis trellis = random_trellis(widths);
    const Index length = trellis.coordinates;
    start_case<float>("trellis", trellis.steps, length);
    const auto values = drawn<float>(rows * length, random_value);
    std::vector<float> scratch(trellis.scratch_floats()), back(length);
    std::uint8_t codes[rows][2] = {};
    std::uint8_t* const places[rows] = {codes[0], codes[1], codes[2], codes[3]};
    trellis.encode(values.data(), length, scratch.data(), places);
    Vector paths;
    for (int row = 0; row < rows; ++row) {
        const auto error_of = [&](const std::uint8_t* code) {
            trellis.decode(code, back.data());
            double sum = 0;
            for (Index i = 0; i < length; ++i) sum += std::pow(back[i] - values[row * length + i], 2);
            return sum;
        };
        double least = INFINITY;
        for (int number = 0; number < 1 << 4 * trellis.steps; ++number) {
            const std::uint8_t code[] = {std::uint8_t(number), std::uint8_t(number >> 8)};
            least = std::min(least, error_of(code));
        }
        expect_close<float>({error_of(codes[row])}, {least});
        paths.push_back(codes[row][0] + 256 * codes[row][1]);
    }
    SameBits()(paths);
}

// `estimate(query, code)` is the plain formula. The query's own term is left at zero.
template <class Reader, class Estimate>
void expect_least_estimates(const Reader& reader, const std::vector<std::uint8_t>& codes, Estimate&& estimate) {
    const Index count = codes.size() / reader.code_bytes(), n = std::min<Index>(count, 5), queries = 5;
    const Vector asked = drawn<double>(queries * reader.query_length(), random_value), own(queries);
    Vector wanted;
    for (Index q = 0; q < queries; ++q) {
        Vector all;
        for (Index row = 0; row < count; ++row)
            all.push_back(estimate(&asked[q * reader.query_length()], &codes[row * reader.code_bytes()]));
        std::sort(all.begin(), all.end());
        wanted.insert(wanted.end(), all.begin(), all.begin() + n);
    }
    SameBits same;
    for (int threads : thread_counts) {
        Vector values(queries * n, INFINITY);
        std::vector<Index> points(queries * n, -1);
        const ScanRequest request{Metric::euclidean, queries, count, 0, {}, {values.data(), points.data(), n}};
        scan_codes(reader, request, asked.data(), own.data(), codes.data(), {threads});
        expect_close<float>(values, wanted);
        same(values);
    }
}

inline void check_plain_scan(Index count, Index d, int bits) {
    start_case<float>("scan of plain codes of " + std::to_string(bits) + " bits", count, d);
    constexpr float curve[] = {1, 0, 1, 0, 1, 0};
    const Levels levels(d, bits, curve);
    Vector table;
    for (int pattern = 0; pattern < 1 << bits; ++pattern) table.push_back((pattern % 2 ? -1 : 1) * (pattern / 2 + 0.5));
    const PlainReader reader(d, bits, table.data(), false);
    auto codes = drawn<std::uint8_t>(count * reader.code_bytes(), random_word);
    for (Index row = 1; row <= count; ++row) {
        const CodeFactors factors{float(random_value() + 1), float(random_value() + 1)};
        std::memcpy(&codes[row * reader.code_bytes() - sizeof factors], &factors, sizeof factors);
    }
    std::vector<float> back(d);
    expect_least_estimates(reader, codes, [&](const double* query, const std::uint8_t* code) {
        const double length = levels.decode(code, 1, code + levels.plane_bytes, back.data()).length;
        return length * length - 2 * std::inner_product(back.begin(), back.end(), query, 0.0);
    });
}

// The axes are the first columns, and the rows have one column more.
inline void check_fitted_code(Index count, Index repeats, Index exact, bool has_offset) {
    std::vector<Index> widths;
    for (Index i = 0; i < repeats; ++i) widths.insert(widths.end(), {0, 1, 3});
    const Index coded = 4 * repeats, length = exact + coded, d = length + 1;
    start_case<float>(has_offset ? "fitted codes" : "fitted codes for products", count, d);
    std::vector<float> axes(d * length), back(length);
    for (Index i = 0; i < length; ++i) axes[i * length + i] = 1;
    const std::vector<float> ones(coded, 1);
    const FittedCode code(random_trellis(widths), d, exact, axes.data(), {ones, ones, ones}, has_offset, 0.5);

    const Vector values = drawn<double>(count * d, random_value), centre(d);
    Matrix<float> matrix(count, d, Layout::spaced, values);
    std::vector<std::uint8_t> codes(count * code.code_bytes());
    Vector losses(count), errors;
    code.encode(Rows::of(matrix.array()), {centre.data(), 1, d}, codes.data(), losses.data(), {3});
    for (Index row = 0; row < count; ++row) {
        code.decode(&codes[row * code.code_bytes()], back.data());
        errors.push_back(std::pow(values[row * d + length], 2));
        for (Index i = 0; i < length; ++i) errors.back() += std::pow(back[i] - values[row * d + i], 2);
    }
    expect_close<float>(losses, errors);

    expect_least_estimates(FittedReader(code), codes, [&](const double* query, const std::uint8_t* own) {
        double value = code.decode(own, back.data());
        for (Index i = 0; i < length; ++i) {
            const bool by_gap = has_offset && i < exact;
            value += by_gap ? std::pow(back[i] - query[i], 2) : -(has_offset ? 2 : 1) * back[i] * query[i];
        }
        return value;
    });
}

inline void check_code_scan() {
    for (const std::vector<Index>& widths : {std::vector<Index>{1}, {0, 1}, {2, 8, 3}, {0, 1, 1}})
        check_trellis(widths);
    for (int bits : {1, 2, 3, 4, 7})
        for (Index d : {1, 140}) check_plain_scan(d == 1 ? 64 : 300, d, bits);
    check_plain_scan(100000, 64, 1);
    for (bool has_offset : {false, true}) {
        check_fitted_code(1, 1, 0, has_offset);
        check_fitted_code(70, 0, 2, has_offset);
        check_fitted_code(401, 75, 1, has_offset);
    }
}

}  // namespace fjlt::checks
