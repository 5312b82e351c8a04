// Whether XLA's buffers are what a kernel declares. signature.py describes the notation.
#pragma once

#include <cstdlib>
#include <vector>

#include "job.h"
#include "xla/ffi/api/ffi.h"

namespace pcs {

class SignatureCheck {
  using Buffer = xla::ffi::AnyBuffer;
  using Type = xla::ffi::DataType;

 public:
  SignatureCheck(const char* signature, Index batch_rank, bool is_double)
      : text_(signature), batch_rank_(batch_rank), real_(is_double ? Type::F64 : Type::F32) {}

  bool fits(const std::vector<Buffer>& operands, const std::vector<Buffer>& results) {
    return all_fit(operands) && skip('-') && skip('>') && all_fit(results) && !*text_;
  }

 private:
  bool skip(char wanted) { return *text_ == wanted && ++text_; }

  Index number() {
    char* end;
    Index value = std::strtoll(text_, &end, 10);
    text_ = end;
    return value;
  }

  bool all_fit(const std::vector<Buffer>& buffers) {
    for (const Buffer& buffer : buffers) {
      skip(' ');
      if (!array_fits(buffer)) return false;
    }
    skip(' ');
    return true;
  }

  bool array_fits(const Buffer& buffer) {
    Type type = skip('f') ? real_ : skip('i') ? Type::S32 : skip('b') ? Type::S8 : Type::INVALID;
    if (buffer.element_type() != type || !skip('[')) return false;
    auto shape = buffer.dimensions();
    Index axis = batch_rank_, rank = shape.size();
    bool whole = true;
    for (; !skip(']'); skip(','), ++axis) whole &= axis_fits(axis < rank ? shape[axis] : 0);
    bool unwanted = skip('?') && rank == batch_rank_ + 1 && shape[batch_rank_] == 0;
    return (whole && axis == rank) || unwanted;
  }

  bool axis_fits(Index length) {
    if (*text_ < 'A') return length == number();
    Index& known = lengths_[*text_++ - 'A'];
    if (known == 0) known = length;
    bool allowed = !skip('<') || length < number();
    return allowed && length == known && length > 0;
  }

  const char* text_;
  Index batch_rank_;
  Type real_;
  Index lengths_[26]{};
};

}  // namespace pcs
