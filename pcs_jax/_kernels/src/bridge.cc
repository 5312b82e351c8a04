// The one handler that XLA calls. It unpacks the buffers and runs a job on XLA's thread pool.
#include <sys/mman.h>

#include <atomic>
#include <memory>
#include <string>
#include <string_view>

#include "job.h"
#include "xla/ffi/api/ffi.h"

namespace pcs {
namespace {

namespace ffi = xla::ffi;

std::atomic<MakeJob> make_job{nullptr};

// The product of the lengths of axes [first, last).
Index elements(const ffi::AnyBuffer& buffer, Index first, Index last) {
  Index product = 1;
  for (Index axis = first; axis < last; ++axis) product *= buffer.dimensions()[axis];
  return product;
}

Array describe(const ffi::AnyBuffer& buffer, Index batch_rank, Index problems) {
  Index size = elements(buffer, batch_rank, buffer.dimensions().size());
  bool shared = elements(buffer, 0, batch_rank) != problems;
  return {buffer.untyped_data(), size, shared ? 0 : size};
}

// A fault on each small page of a new result would cost more than the arithmetic.
void ask_for_huge_pages([[maybe_unused]] const ffi::AnyBuffer& result) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kHugePage = 1 << 21;
  auto start = reinterpret_cast<std::uintptr_t>(result.untyped_data());
  std::uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage;
  std::uintptr_t last = (start + result.size_bytes()) / kHugePage * kHugePage;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

// A job in progress. Whoever ends its last task fulfils the promise, so that no thread ever waits:
// waiting for the pool from inside it could wait for ever.
struct Running {
  std::unique_ptr<Job> job;
  ffi::Promise promise;
  std::atomic<Index> started{0}, ended{0};
  std::atomic<bool> out_of_memory{false};

  void work() {
    for (Index task; (task = started++) < job->tasks();) {
      try {
        job->run(task);
      } catch (const std::bad_alloc&) {
        out_of_memory = true;
      }
      if (++ended == job->tasks()) conclude();
    }
  }

  void conclude() {
    if (out_of_memory) {
      promise.SetError({ffi::ErrorCode::kResourceExhausted, "a pcs_jax kernel ran out of memory"});
    } else {
      job->finish();
      promise.SetAvailable();
    }
  }
};

ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                   std::string_view kernel, Index batch_rank) {
  Call call{};
  ffi::AnyBuffer first_result = **results.get<ffi::AnyBuffer>(0);
  call.problems = elements(first_result, 0, batch_rank);
  call.is_double = first_result.element_type() == ffi::DataType::F64;
  call.threads = std::max<Index>(pool.num_threads(), 1);
  call.input_count = std::min<int>(operands.size(), Call::kMostArrays);
  for (int i = 0; i < call.input_count; ++i) {
    call.inputs[i] = describe(*operands.get<ffi::AnyBuffer>(i), batch_rank, call.problems);
  }
  for (int i = 0; i < std::min<int>(results.size(), Call::kMostArrays); ++i) {
    ffi::AnyBuffer result = **results.get<ffi::AnyBuffer>(i);
    call.outputs[i] = describe(result, batch_rank, call.problems);
    ask_for_huge_pages(result);
  }

  auto running = std::make_shared<Running>();
  ffi::Future future(running->promise);
  try {
    running->job.reset(make_job.load()(std::string(kernel).c_str(), call));
  } catch (const std::bad_alloc&) {
    running->out_of_memory = true;
    running->conclude();
    return future;
  }
  if (!running->job) {
    running->promise.SetError(ffi::Error::InvalidArgument(
        "pcs_jax has no kernel " + std::string(kernel) + "; install it again to rebuild them"));
    return future;
  }
  Index helpers = std::min(call.threads, running->job->tasks()) - 1;
  for (Index i = 0; i < helpers; ++i) pool.Schedule([running] { running->work(); });
  running->work();
  return future;
}

}  // namespace
}  // namespace pcs

PCS_EXPORT XLA_FFI_Error* pcs_call(XLA_FFI_CallFrame* frame);
XLA_FFI_DEFINE_HANDLER_SYMBOL(pcs_call, pcs::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<pcs::Index>("batch_rank"));

PCS_EXPORT void pcs_use(pcs::MakeJob kernels) { pcs::make_job = kernels; }

// The place in WIDTHS, of library.py, of the widest vectors that this CPU has.
PCS_EXPORT int pcs_widest() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return avx512 ? 2 : 1;
#else
  return 0;
#endif
}
