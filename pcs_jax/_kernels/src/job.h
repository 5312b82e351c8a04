// What the bridge to XLA and the kernels of each vector width know of each other.
#pragma once

#include <algorithm>
#include <cstdint>

#define PCS_EXPORT extern "C" __attribute__((visibility("default")))

namespace pcs {

using Index = std::int64_t;

// One operand or result: `size` contiguous elements for each problem.
struct Array {
  void* data;
  Index size;
  Index stride;  // from one problem to the next, and 0 if all share one

  template <class T>
  T* of(Index problem) const {
    return static_cast<T*>(data) + problem * stride;
  }
};

struct Call {
  static constexpr int kMostArrays = 12;

  Array inputs[kMostArrays];
  Array outputs[kMostArrays];
  int input_count;
  int variant;  // which of the entries that share their code
  bool is_double;
  Index problems;
  Index threads;

  // How many tasks to make of `work` elements. They are few and long, so that two threads
  // seldom touch the same new page.
  Index tasks_for(Index work) const {
    return threads > 1 ? std::clamp<Index>(work >> 15, 1, 4 * threads) : 1;
  }
};

// Tasks that may run at once, in any order. `finish` runs after the last.
class Job {
 public:
  virtual ~Job() = default;
  virtual Index tasks() const = 0;
  virtual void run(Index task) = 0;
  virtual void finish() {}
};

// An entry in a library's list of kernels. Several may share a name, if their signatures differ.
struct Kernel {
  const char* name;
  const char* signature;  // see signature.py
  Job* (*make_job)(const Call& call);
  int variant;
  const Kernel* next;
};

// The codes of pcs_jax.Status that a kernel can set.
enum Status {
  kNotConverged = 1,
  kInvalidCell = 2,
  kNoData = 3,
  kInfiniteOutcome = 5,
  kGroupOutOfRange = 6,
  kInvalidWeight = 7,
  kInvalidTarget = 8,
  kInvalidParameter = 9,
  kNotFinite = 12,
  kInvalidCount = 13,
};

}  // namespace pcs
