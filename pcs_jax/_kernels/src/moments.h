// The centred moments of one cell's rows, as in _cells/moments.py.
#pragma once

#include "simd.h"

namespace pcs {

struct Moments {
  double count = 0, mean = 0, spread = 0;

  void merge(const Moments& other) {
    if (other.count == 0) return;
    if (count == 0) {
      *this = other;
      return;
    }
    double gap = other.mean - mean, share = other.count / (count + other.count);
    spread += other.spread + gap * gap * count * share;
    mean += gap * share;
    count += other.count;
  }

  template <class T>
  void store(const Array* outputs, Index panel, Index cell) const {
    outputs[0].of<T>(panel)[cell] = T(count);
    outputs[1].of<T>(panel)[cell] = T(mean);
    outputs[2].of<T>(panel)[cell] = T(spread);
  }

  static constexpr int kFields = 3;
};

// Row i has the share p_i = w_i/Σw and the residual e_i.
struct WeightedMoments {
  double count = 0, mean = 0;
  double square = 0;         // Σp²e²
  double total = 0;          // Σw
  double concentration = 0;  // Σp²
  double tilt = 0;           // Σp²e

  void merge(WeightedMoments other) {
    if (other.count == 0) return;
    double all = total + other.total;
    double centre = count == 0 ? other.mean : mean + (other.mean - mean) * (other.total / all);
    recentre(centre, all);
    other.recentre(centre, all);
    count += other.count;
    square += other.square;
    concentration += other.concentration;
    tilt += other.tilt;
  }

  template <class T>
  void store(const Array* outputs, Index panel, Index cell) const {
    double spread = count > 0 ? count * std::max(square, 0.0) / concentration : 0;
    Moments{count, mean, spread}.store<T>(outputs, panel, cell);
    outputs[3].of<T>(panel)[cell] = T(total);
    outputs[4].of<T>(panel)[cell] = T(concentration);
    outputs[5].of<T>(panel)[cell] = T(tilt);
  }

  static constexpr int kFields = 6;

 private:
  // These rows' sums about `centre`, as a part of rows that weigh `all`.
  void recentre(double centre, double all) {
    double gap = count > 0 ? mean - centre : 0, scale = (total / all) * (total / all);
    square = scale * (square + gap * (2 * tilt + gap * concentration));
    tilt = scale * (tilt + gap * concentration);
    concentration *= scale;
    mean = centre;
    total = all;
  }
};

// Equal rows must give exactly zero, though their first-pass mean was rounded in type T.
template <class T>
double above_noise(double spread, double uncentred, double count) {
  double noise = std::min(kEpsilon<T> * (8 + count / 2), 1.0 / 1024);
  return spread <= noise * uncentred && uncentred < kInfinity<double> ? 0 : spread;
}

}  // namespace pcs
