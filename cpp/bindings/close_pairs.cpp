#include "../distance/listed.hpp"
#include "../pairs/join.hpp"
#include "../pairs/parity_codes.hpp"
#include "rows.hpp"

namespace fjlt::pairs {

namespace {

using CodeRows = Packed<const Word, 2>;

void parity_codes(nb::handle arrays, Word key, double scale, Packed<Word, 2> codes, int threads) {
    HeldArrays held;
    const Rows rows = held.rows(arrays);
    require(has_shape(codes, rows.count, parity_words), "the codes do not match the rows");
    ReleasedGil released;
    ParityEncoder encoder(key, scale);
    if (rows.sparse)
        rows.sparse->visit([&](auto csr) { encoder.encode(csr, rows.weights, codes.data(), interruptible(threads)); });
    else
        encoder.encode(rows, codes.data(), interruptible(threads));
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
    const Index count = first.size();
    require(has_shape(second, count), "each pair needs two rows");
    require_rows(first.data(), count, keepers.size());
    require_rows(second.data(), count, keepers.size());
    Index* keeper = keepers.data();
    for (Index k = 0; k < count; ++k)
        if (const Index i = first.data()[k], j = second.data()[k]; keeper[i] == i && keeper[j] == j) keeper[j] = i;
}

}  // namespace

}  // namespace fjlt::pairs

namespace fjlt {

void bind_close_pairs(nb::module_& module) {
    const nb::arg any;
    module.def("parity_codes", pairs::parity_codes, any, any, any, exact, any);
    module.def("hash_codes", pairs::hash_codes, exact, exact, exact);
    module.def("join_codes", pairs::join_codes, exact, any, any, any, exact, any, any, any, exact, any);
    module.def("assign_keepers", pairs::assign_keepers, any, any, exact);
}

}  // namespace fjlt
