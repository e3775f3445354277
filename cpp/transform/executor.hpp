// Runs a program on a batch of vectors: chooses the lanes and shares the work among threads.
#pragma once

#include "abreast.hpp"
#include "folded_columns.hpp"
#include "folded_rows.hpp"
#include "worker.hpp"

namespace fjlt {

struct Request {
    bool transposed;
    Index first;  // the input holds the entries from here on, and the rest are zero
    Threads threads;
};

namespace detail {

// Gives the source and the output strip of one group of vectors.
template <class T>
using Locate = Callback<std::pair<Source<T>, Strip>(Index group)>;

// The Runner is Abreast, FoldedRows or FoldedColumns.
template <class Runner, class T>
FJLT_OUTLINE bool run_planned(const typename Runner::Plan& plan, Threads threads, Index groups, Index work_per_group, Locate<T> locate) {
    threads = threads.limited_by(groups * work_per_group);
    const Index each = Runner::scratch_entries(plan);
    const Scratch<T> scratch(std::min<Index>(threads.count, groups) * each);
    std::atomic<bool> finite{true};
    parallel_ranges(groups, entries_per_thread / 2 / work_per_group, threads, [&](Index begin, Index end, int thread) {
        Runner runner(plan, scratch.data() + thread * each);
        for (Index group = begin; group < end; ++group) {
            const auto [source, out] = locate(group);
            if (!runner.run(source.dense, out)) finite = false;
        }
    });
    return finite;
}

// Sparse rows of a map that has kept its columns. Those that go by columns are summed together, a tile at a time.
template <class T>
FJLT_OUTLINE bool run_with_kept_columns(const Program& program, Threads threads, Index rows, Index work_per_row, Locate<T> locate) {
    constexpr Index most_rows = 4096, most_work_between_polls = Index(1) << 26;
    threads = threads.limited_by(rows * work_per_row / 2);
    const Index turns = ceil_div(rows, threads.count * std::clamp<Index>(most_work_between_polls / work_per_row, 1, most_rows));
    const Index tile = ceil_div(rows, threads.count * turns);
    std::atomic<bool> finite{true};
    parallel_ranges(rows, tile, threads, [&](Index begin, Index end, int) {
        Worker<T> worker(program, 1);
        const Scratch<ColumnsJob<T>> jobs(end - begin);
        Index count = 0, step = 0;
        for (Index row = begin; row < end; ++row) {
            const auto [source, out] = locate(row);
            const Route route = route_of(program, source);
            if (route == Route::columns) jobs.data()[count++] = {source.sparse, out.data}, step = out.step;
            else if (!worker.run_by(route, source, out)) finite = false;
        }
        if (!sum_kept_columns(program, jobs.data(), count, step)) finite = false;
    });
    return finite;
}

template <class T>
FJLT_OUTLINE bool run_groups(const Program& program, Request request, Index groups, Index lanes, Index work_per_group, Locate<T> locate) {
    const Stage& first = program.stages.front();
    const Threads threads = request.threads.limited_by(groups * work_per_group);
    constexpr Index most_work_between_polls = Index(1) << 26;
    const bool one_at_a_time = groups < threads.count || work_per_group > most_work_between_polls;
    const bool share_spans = one_at_a_time && !request.transposed && first.spans() > 1;
    const bool share_blocks = one_at_a_time && !share_spans && (groups == 1 || first.blocks() == 1) && !program.prefers_lanes();
    const Threads across_groups = share_blocks ? Threads{1, threads.check_interrupt} : threads;

    const auto run_whole = [&](Worker<T>& worker, const Source<T>& source, Strip out) {
        return request.transposed ? worker.run_transposed(source, out) : worker.run_by(route_of(program, source), source, out);
    };
    if (groups == 1 && threads.count == 1) {
        Worker<T> worker(program, lanes, threads);
        const auto [source, out] = locate(0);
        return run_whole(worker, source, out);
    }

    std::vector<Worker<T>> workers;
    const Index count = std::min<Index>(across_groups.count, share_spans ? first.spans() : groups);
    workers.reserve(count);
    for (Index thread = 0; thread < count; ++thread)
        workers.emplace_back(program, lanes, share_blocks ? threads : Threads{1, thread || share_spans ? nullptr : threads.check_interrupt});

    std::atomic<bool> finite{true};
    if (!share_spans) {
        parallel_ranges(groups, entries_per_thread / 4 / work_per_group, across_groups, [&](Index begin, Index end, int thread) {
            Worker<T>& worker = workers[thread];
            for (Index group = begin; group < end; ++group) {
                const auto [source, out] = locate(group);
                if (!run_whole(worker, source, out)) finite = false;
            }
        });
        return finite;
    }

    constexpr Index bytes_of_partial_sums = 8 << 20;
    const Index size = first.outputs * lanes;
    const Index wave = std::min(first.spans(), count * std::max<Index>(1, bytes_of_partial_sums / Index(count * size * sizeof(T))));
    const Scratch<T> partial_sums(wave * size);
    for (Index group = 0; group < groups; ++group) {
        const auto located = locate(group);
        if (route_of(program, located.first) != Route::blocks) {
            if (!run_whole(workers[0], located.first, located.second)) finite = false;
            poll_interrupt(threads);
            continue;
        }
        std::fill_n(workers[0].sum(), size, T(0));
        const auto [begin, end] = spans_of(first, located.first);
        for (Index start = begin; start < end; start += wave) {
            const Index spans = std::min(wave, end - start);
            parallel_for(spans, threads, [&](Index span, int thread) {
                workers[thread].reduce_span(first, located.first, start + span, partial_sums.data() + span * size);
            });
            for (Index span = 0; span < spans; ++span) workers[0].add_to_sum(first, partial_sums.data() + span * size);
        }
        if (!workers[0].finish(located.second)) finite = false;
    }
    return finite;
}

// How many vectors to run side by side: several if they are interleaved in memory or the program gains by it.
template <class T>
Index choose_lanes(const Program& program, const Batch& batch, Index step, int threads) {
    const bool interleaved = std::abs(batch.across.in) < std::abs(step);
    if (2 * batch.across.size <= width<T> || !(interleaved || program.prefers_lanes())) return 1;
    const Index lane_bytes = (program.largest(&Stage::block) + program.largest(&Stage::outputs)) * sizeof(T);
    if (lane_bytes * width<T> > 32 << 20) return 1;
    // Wide strips read memory best, narrow ones stay in cache.
    Index lanes = std::max<Index>(width<T>, (interleaved ? 4 : 1) * cache_line / sizeof(T));
    while (lanes > width<T> && (lanes * lane_bytes > (interleaved ? 8 : 2) << 20 || lanes >= 2 * batch.across.size ||
                                batch.sheets * ceil_div(batch.across.size, lanes) < threads))
        lanes /= 2;
    return lanes;
}

// Whether a kernel for dense input can take vectors of `length` entries.
template <class T>
bool can_run(Kernel kernel, const Program& program, Request request, Index length) {
    const bool whole = length == (request.transposed ? program.outputs() : program.inputs());
    switch (kernel) {
        case Kernel::folded_rows: return whole && !request.transposed && FoldedPlan<T>::can_run(program);
        case Kernel::folded_columns: return whole && !request.transposed && FoldedColumnsPlan<T>::can_run(program);
        case Kernel::abreast: return whole && abreast_plan<T>(program, request.transposed);
        default: return kernel == Kernel::general;
    }
}

// All give the same bits. `steps` are the bytes between a vector's entries, in the input and the output.
template <class T>
Kernel choose_kernel(const Program& program, Request request, const Batch& batch, Index length, Batch::Offsets steps) {
    const auto can = [&](Kernel kernel) { return can_run<T>(kernel, program, request, length); };
    if (program.kernel != Kernel::fastest) {
        require_forced_kernel(can(program.kernel));
        return program.kernel;
    }
    const int threads = request.threads.count;
    const bool interleaved = std::abs(batch.across.in) < std::abs(steps.in);
    const bool in_rows = !interleaved && std::abs(batch.across.out) >= std::abs(steps.out);
    if (interleaved && FoldedColumnsPlan<T>::pays(batch, threads) && can(Kernel::folded_columns)) return Kernel::folded_columns;
    if (in_rows && FoldedPlan<T>::pays(program, batch.across.size) && can(Kernel::folded_rows)) return Kernel::folded_rows;
    if (in_rows && abreast_pays<T>(program, batch.across.size, threads) && can(Kernel::abreast)) return Kernel::abreast;
    return Kernel::general;
}

// Entries touched for each vector, roughly.
inline Index work_per_vector(const Program& program, Index entries) {
    Index work = entries + 64;
    for (const Stage& stage : program.stages) {
        work += stage.block + stage.outputs;
        if (const auto* matrix = std::get_if<SparseMatrix>(&stage.reducer)) work += matrix->columns.size();
        if (const auto* hashed = std::get_if<HashedSigns>(&stage.reducer)) work += entries * hashed->band_starts.size();
    }
    return work;
}

inline void check_lengths(const Program& program, Request request, Index in_length, Index out_length) {
    const Index inputs = request.transposed ? program.outputs() : program.inputs();
    require(request.first >= 0 && in_length >= 0 && in_length <= inputs - request.first, "the input is longer than the map");
    require(out_length == (request.transposed ? program.inputs() : program.outputs()), "the output's length is not the map's");
}

}  // namespace detail

// Tells whether all of the output is finite. `out` is `in` itself or apart from it.
template <class T>
FJLT_OUTLINE bool run_dense(const Program& program, const Array& in, const Array& out, int axis, Request request) {
    const Batch batch(in, out, axis);
    const Index length = in.shape[axis], step = in.strides[axis];
    require(out.element == element_of<T> && in.element != Element::unsupported, "unsupported element type");
    detail::check_lengths(program, request, length, out.shape[axis]);
    if (batch.vectors() == 0) return true;

    const Kernel kernel = detail::choose_kernel<T>(program, request, batch, length, {step, out.strides[axis]});
    const Index lanes = kernel == Kernel::folded_rows      ? folded_plan<T>(program).rows_at_once()
                        : kernel == Kernel::folded_columns ? FoldedColumnsPlan<T>::lanes
                        : kernel == Kernel::abreast        ? width<T>
                                                           : detail::choose_lanes<T>(program, batch, step, request.threads.count);
    const Index per_sheet = lanes == 1 ? batch.across.size : ceil_div(batch.across.size, lanes);
    const bool aligned_floats = in.holds_aligned<T>();
    const bool consecutive = (kernel == Kernel::folded_rows || kernel == Kernel::abreast || lanes == 1) && step > 0 && step <= 8;
    const bool packed = batch.across.in == length * step;
    const Index work = lanes * detail::work_per_vector(program, request.transposed ? program.inputs() : length);
    const auto locate = [&](Index group) {
        const Index sheet = batch.sheets == 1 ? 0 : group / per_sheet, position = (group - sheet * per_sheet) * lanes;
        const Index left = batch.across.size - position, live = std::min(lanes, left);
        const auto at = batch.offsets(sheet, position);
        DenseSource<T> source{{in.data + at.in, step, batch.across.in, live}, in.element, aligned_floats, request.first, request.first + length};
        if (consecutive) source.array_end = source.strip.data + (packed ? left : 1) * length * step;
        return std::pair(Source<T>(source), Strip{out.data + at.out, out.strides[axis], batch.across.out, live});
    };
    const Index groups = batch.sheets * per_sheet;
    if (kernel == Kernel::folded_rows)
        return detail::run_planned<FoldedRows<T>, T>(folded_plan<T>(program), request.threads, groups, work, locate);
    if (kernel == Kernel::folded_columns)
        return detail::run_planned<FoldedColumns<T>, T>(folded_columns_plan<T>(program), request.threads, groups, work, locate);
    if constexpr (runs_abreast<T>)
        if (kernel == Kernel::abreast)
            return detail::run_planned<Abreast<T>, T>(*abreast_plan<T>(program, request.transposed), request.threads, groups, work, locate);
    return detail::run_groups<T>(program, request, groups, lanes, work, locate);
}

// Row i of `in`, which has `length` columns, goes to row i of `out`.
template <class T, class I>
bool run_sparse(const Program& program, Csr<T, I> in, Index length, const Array& out, Request request) {
    require(out.element == element_of<T> && out.axes == 2 && out.shape[0] == in.rows, "the output does not match the sparse rows");
    detail::check_lengths(program, request, length, out.shape[1]);
    if (in.rows == 0) return true;
    const Stage& first = program.stages.front();
    const Index per_row = in.entries / in.rows;
    const Index touched = first.steps.empty() ? per_row : std::min(length, (per_row + 1) * first.block);
    const Index work = detail::work_per_vector(program, request.transposed ? program.inputs() : touched);
    require_forced_kernel(can_run_sparse(program, request.transposed));
    if (!request.transposed) prepare_for_batch(program, in.rows, in.entries, request.threads);
    require_forced_kernel(program.kernel != Kernel::kept_columns || kept_columns_of(program));
    const auto locate = [&](Index row) {
        const auto [begin, end] = in.row(row);
        int falls = 0;
        for (Index at = begin + 1; at < end; ++at) falls |= in.columns[at] < in.columns[at - 1];
        require(begin == end || (in.columns[begin] >= 0 && in.columns[end - 1] < length && !falls),
                "the sparse matrix is damaged: an index is out of range or out of order");
        return std::pair(Source<T>(SparseSource<T>{in.columns + begin, sizeof(I) == 8, in.values + begin, end - begin, in.entries - begin, request.first}),
                         Strip{out.data + row * out.strides[0], out.strides[1], 0, 1});
    };
    if (!request.transposed && kept_columns_of(program)) {
        const Index work_by_columns = (per_row + 1) * padded_column(program) / 8;  // a column's entries are that much cheaper
        return detail::run_with_kept_columns<T>(program, request.threads, in.rows, std::min(work, work_by_columns), locate);
    }
    return detail::run_groups<T>(program, request, in.rows, 1, work, locate);
}

}  // namespace fjlt
