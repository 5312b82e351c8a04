// The one handler that XLA calls. It checks the buffers and runs a job on XLA's thread pool.
#include <sys/mman.h>

#include <atomic>
#include <memory>
#include <string>
#include <string_view>

#include "signature.h"

namespace pcs {
namespace {

namespace ffi = xla::ffi;

std::atomic<const Kernel*> kernels{nullptr};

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
      } catch (const std::exception&) {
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

// Whether the results share one batch, of which each operand has all or a first problem.
bool batches_agree(const std::vector<ffi::AnyBuffer>& operands,
                   const std::vector<ffi::AnyBuffer>& results, Index batch_rank) {
  Index problems = elements(results[0], 0, batch_rank);
  auto whole = [&](const auto& buffer) { return elements(buffer, 0, batch_rank) == problems; };
  auto readable = [&](const auto& buffer) { return !problems || elements(buffer, 0, batch_rank); };
  return std::all_of(results.begin(), results.end(), whole) &&
         std::all_of(operands.begin(), operands.end(), readable);
}

// The job of the kernel that has this name and declares these buffers, or null.
Job* make_job(std::string_view name, const std::vector<ffi::AnyBuffer>& operands,
              const std::vector<ffi::AnyBuffer>& results, Index batch_rank, Index threads) {
  if (batch_rank < 0 || operands.empty()) return nullptr;
  if (std::max(operands.size(), results.size()) > Call::kMostArrays) return nullptr;
  Call call{};
  call.is_double = operands[0].element_type() == ffi::DataType::F64;
  const Kernel* kernel = kernels.load();
  for (; kernel; kernel = kernel->next) {
    SignatureCheck check(kernel->signature, batch_rank, call.is_double);
    if (kernel->name == name && check.fits(operands, results)) break;
  }
  if (!kernel || !batches_agree(operands, results, batch_rank)) return nullptr;

  call.problems = elements(results[0], 0, batch_rank);
  call.threads = threads;
  call.variant = kernel->variant;
  for (const auto& operand : operands) {
    call.inputs[call.input_count++] = describe(operand, batch_rank, call.problems);
  }
  for (std::size_t i = 0; i < results.size(); ++i) {
    call.outputs[i] = describe(results[i], batch_rank, call.problems);
    ask_for_huge_pages(results[i]);
  }
  return kernel->make_job(call);
}

ffi::Future handle(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets returns,
                   std::string_view kernel, Index batch_rank) {
  std::vector<ffi::AnyBuffer> operands, results;
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    if (auto buffer = arguments.get<ffi::AnyBuffer>(i)) operands.push_back(*buffer);
  }
  for (std::size_t i = 0; i < returns.size(); ++i) {
    if (auto buffer = returns.get<ffi::AnyBuffer>(i)) results.push_back(**buffer);
  }

  auto running = std::make_shared<Running>();
  ffi::Future future(running->promise);
  Index threads = std::max<Index>(pool.num_threads(), 1);
  try {
    running->job.reset(make_job(kernel, operands, results, batch_rank, threads));
  } catch (const std::exception&) {
    running->out_of_memory = true;
    running->conclude();
    return future;
  }
  if (!running->job) {
    running->promise.SetError(ffi::Error::InvalidArgument(
        "pcs_jax has no kernel " + std::string(kernel) + " for arrays of these types and shapes"));
    return future;
  }
  Index helpers = std::min(threads, running->job->tasks()) - 1;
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

PCS_EXPORT void pcs_use(const pcs::Kernel* const* first) { pcs::kernels = *first; }

// The signatures of the kernels that have this name, one at a time, and then null.
PCS_EXPORT const char* pcs_signature(const char* name, int index) {
  for (const pcs::Kernel* kernel = pcs::kernels; kernel; kernel = kernel->next) {
    if (kernel->name == std::string_view(name) && index-- == 0) return kernel->signature;
  }
  return nullptr;
}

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
