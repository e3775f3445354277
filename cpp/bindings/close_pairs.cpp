#include "../pairs/distances.hpp"
#include "../pairs/join.hpp"
#include "../pairs/parity_codes.hpp"
#include "python.hpp"

namespace fjlt::pairs {

namespace {

using CodeRows = Packed<const Word, 2>;
using Distances = Packed<double, 1>;

const double* weights_of(const Flat<double>& weights, Index rows) {
    require(weights.size() == 0 || Index(weights.size()) == rows, "each row needs a weight");
    return weights.size() ? weights.data() : nullptr;
}

Rows rows_of(const Buffer& data, const Flat<double>& weights) {
    Rows rows = Rows::of(data);
    rows.weights = weights_of(weights, rows.count);
    return rows;
}

PairList list_of(const Flat<Index>& first, const Flat<Index>& second, Index results) {
    require(has_shape(first, results) && has_shape(second, results), "each pair needs two rows and a result");
    return {first.data(), second.data(), results};
}

void dense_codes(nb::handle input, Flat<double> weights, Word key, double scale, Packed<Word, 2> codes, int threads) {
    const Buffer data(input, false);
    const Rows rows = rows_of(data, weights);
    require(has_shape(codes, rows.count, parity_words), "the codes do not match the rows");
    ReleasedGil released;
    ParityEncoder(key, scale).encode(rows, codes.data(), interruptible(threads));
}

template <class T, class I>
void sparse_codes(Flat<I> row_starts, Flat<I> columns, Flat<T> values, Flat<double> weights, Word key, double scale,
                  Packed<Word, 2> codes, int threads) {
    const auto rows = as_csr(row_starts, columns, values);
    require(has_shape(codes, rows.rows, parity_words), "the codes do not match the rows");
    ReleasedGil released;
    ParityEncoder(key, scale).encode(rows, weights_of(weights, rows.rows), codes.data(), interruptible(threads));
}

void dense_distances(nb::handle input, Flat<double> weights, Flat<Index> first, Flat<Index> second, double limit,
                     Distances out, int threads) {
    const Buffer data(input, false);
    ReleasedGil released;
    pair_distances(rows_of(data, weights), list_of(first, second, out.size()), limit, out.data(),
                   interruptible(threads));
}

template <class T, class I>
void sparse_distances(Flat<I> row_starts, Flat<I> columns, Flat<T> values, Flat<double> weights, Flat<Index> first,
                      Flat<Index> second, Distances out, int threads) {
    const auto rows = as_csr(row_starts, columns, values);
    ReleasedGil released;
    pair_distances(rows, weights_of(weights, rows.rows), list_of(first, second, out.size()), out.data(),
                   interruptible(threads));
}

void bit_distances(CodeRows codes, Flat<Index> first, Flat<Index> second, Distances out, int threads) {
    ReleasedGil released;
    pair_distances(codes.data(), codes.shape(0), codes.shape(1), list_of(first, second, out.size()), out.data(),
                   interruptible(threads));
}

void hash_codes(CodeRows codes, Flat<Word> mask, Packed<Word, 1> hashes) {
    const Index count = codes.shape(0), words = codes.shape(1);
    require(has_shape(mask, words) && has_shape(hashes, count), "the mask and the hashes do not match the codes");
    ReleasedGil released;
    for (Index row = 0; row < count; ++row)
        hashes.data()[row] = hash_masked(codes.data() + row * words, mask.data(), words);
}

// The number of pairs that it wrote to `found`, or -1 if they do not fit or a group needs more `comparisons`.
Index join_codes(CodeRows codes, Flat<Index> rows, Index firsts_end, Index seconds_begin, Packed<const Word, 3> masks,
                 Index first_group, Index differing_bits, Index comparisons, Packed<Index, 2> found, int threads) {
    const Index count = rows.size(), groups = masks.shape(0), room = found.shape(1), *row = rows.data();
    require(masks.shape(1) > 1 && masks.shape(2) == codes.shape(1) && 0 <= first_group && found.shape(0) == 2,
            "the keys or the room for pairs do not match the codes");
    ReleasedGil released;
    require(count == 0 || (std::is_sorted(row, row + count) && 0 <= row[0] && row[count - 1] < Index(codes.shape(0))),
            "the rows must be in order, and have codes");
    const Keys keys{masks.data(), Index(masks.shape(2)), Index(masks.shape(1)) - 1};
    const auto pairs = join(codes.data(), keys, {row, count, firsts_end, seconds_begin}, first_group, groups,
                            {differing_bits, room, comparisons}, interruptible(threads));
    if (!pairs) return -1;
    Index* out = found.data();
    for (const Pair& pair : *pairs) out[0] = pair.first, out[room] = pair.second, ++out;
    return pairs->size();
}

// Each pair in turn gives its second row to its first, if both are still their own keepers.
void assign_keepers(Flat<Index> first, Flat<Index> second, Packed<Index, 1> keepers) {
    const PairList pairs = list_of(first, second, first.size());
    pairs.require_below(keepers.size());
    Index* keeper = keepers.data();
    for (Index k = 0; k < pairs.count; ++k)
        if (const Index i = pairs.first[k], j = pairs.second[k]; keeper[i] == i && keeper[j] == j) keeper[j] = i;
}

template <class T, class I>
void bind_sparse(nb::module_& module) {
    const nb::arg any;
    module.def("sparse_parity_codes", sparse_codes<T, I>, exact, exact, exact, exact, any, any, exact, any);
    module.def("sparse_pair_distances", sparse_distances<T, I>, exact, exact, exact, exact, any, any, exact, any);
}

}  // namespace

}  // namespace fjlt::pairs

namespace fjlt {

void bind_close_pairs(nb::module_& module) {
    const nb::arg any;
    module.def("parity_codes", pairs::dense_codes, any, exact, any, any, exact, any);
    module.def("pair_distances", pairs::dense_distances, any, exact, any, any, any, exact, any);
    module.def("bit_pair_distances", pairs::bit_distances, exact, any, any, exact, any);
    module.def("hash_codes", pairs::hash_codes, exact, exact, exact);
    module.def("join_codes", pairs::join_codes, exact, any, any, any, exact, any, any, any, exact, any);
    module.def("assign_keepers", pairs::assign_keepers, any, any, exact);
    pairs::bind_sparse<float, std::int32_t>(module);
    pairs::bind_sparse<double, std::int32_t>(module);
    pairs::bind_sparse<float, std::int64_t>(module);
    pairs::bind_sparse<double, std::int64_t>(module);
}

}  // namespace fjlt
