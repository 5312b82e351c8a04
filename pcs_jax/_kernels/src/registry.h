// How a kernel is declared. Each .cc file but the bridge declares some, and is compiled once for
// each vector width, into a library of that width.
#pragma once

#include "tiles.h"

// The last kernel declared.
extern "C" __attribute__((visibility("default"))) const pcs::Kernel* pcs_kernels;

namespace pcs {

struct Declared : Kernel {
  Declared(const char* name, const char* signature, Job* (*make_job)(const Call&), int variant = 0)
      : Kernel{name, signature, make_job, variant, pcs_kernels} {
    pcs_kernels = this;
  }
};

// Laying problems across lanes costs a transposition, and saves every sum over lanes. That pays
// for few cells, if there are problems enough to fill the lanes.
template <class T, template <class> class Body>
Job* in_best_layout(const Call& call) {
  using Wide = Body<Across<T>>;
  Index cells = call.inputs[0].size, lines = cells * sizeof(T) / kCacheLine;
  bool fills_lanes = call.problems >= kLanes<T>;
  if (cells < kLanes<T> || (fills_lanes && lines < Wide::kMostAcross)) {
    return new TileJob<Across<T>, Wide>(call);
  }
  return new TileJob<Along<T>, Body<Along<T>>>(call);
}

// The job of a kernel that is written over tiles, in either layout.
template <template <class> class Body>
Job* tiled(const Call& call) {
  return call.is_double ? in_best_layout<double, Body>(call) : in_best_layout<float, Body>(call);
}

// The job of one that needs a problem in each lane.
template <template <class> class Body>
Job* across(const Call& call) {
  if (call.is_double) return new TileJob<Across<double>, Body<Across<double>>>(call);
  return new TileJob<Across<float>, Body<Across<float>>>(call);
}

}  // namespace pcs
