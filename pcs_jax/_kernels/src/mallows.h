// _methods/mallows.py. The best partition of a set is a block that holds its first cell, and the
// best partition of the rest. A set's bits are its cells.
#pragma once

#include "tuned.h"

namespace pcs {

template <class Tile>
class Mallows {
  using V = typename Tile::V;
  using Sets = Mask<V>;

 public:
  static constexpr Index kCost = 16;

  Mallows(const Call& call, Problem<Tile>& problem, Index n)
      : call_(call),
        problem_(problem),
        blocks_(1 << n),
        best_(1 << n),
        first_block_(1 << n),
        centre_(n),
        label_(n) {}

  Mask<V> tune(const Tile& tile) {
    const int cells = tile.cells(), all = (1 << cells) - 1;
    cost_blocks(tile);
    // Cell 0 is in the first block, so only the whole set need be split with it.
    for (int set = 2; set < all; set += 2) split(set);
    split(all);

    Sets rest = splat<Sets>(all);
    V label{};
    for (int j = 0; j < cells; ++j) {
      auto block = from_lanes<Sets>([&](int lane) { return first_block_[rest[lane]][lane]; });
      block &= (rest & (1 << j)) != 0;
      V centre = from_lanes<V>([&](int lane) { return blocks_[block[lane]].mean[lane]; });
      for (int k = j; k < cells; ++k) {
        Mask<V> member = (block & (1 << k)) != 0;
        centre_[k] = member ? centre : centre_[k];
        label_[k] = member ? label : label_[k];
      }
      label += one_where<V>(block != 0);
      rest ^= block;
    }
    return ~Mask<V>{};
  }

  void write_choice(const Tile& tile) { tile.write(call_.outputs[0], label_.data()); }

  void write_estimates(const Tile& tile) {
    problem_.write_moved(tile, call_, [&](Index i) { return centre_[i] - problem_.deviation(i); });
  }

 private:
  struct Block {
    V count, mean, cost;
  };

  V count(Index i) const { return only(problem_.empty[i] == 0, problem_.count[i]); }

  // Each block's sum of squares plus 2σ̂², by adding one cell to a smaller block.
  void cost_blocks(const Tile& tile) {
    auto [dof, squares, size, variances] = totals(tile, [&](Index i) {
      V dof = larger(count(i) - 1, V{}), within = only(problem_.noisy[i] > 0, problem_.within[i]);
      return several(dof, dof * within, 1 - problem_.empty[i], within);
    });
    blocks_[0] = {V{}, V{}, 2 * (dof > 0 ? squares : variances) / (dof > 0 ? dof : size)};
    for (int j = 0; j < tile.cells(); ++j) {
      V rows = count(j), deviation = problem_.deviation(j);
      for (int set = 0; set < 1 << j; ++set) {
        const Block& part = blocks_[set];
        V share = ratio(rows, part.count + rows), gap = deviation - part.mean;
        blocks_[set | 1 << j] = {part.count + rows, part.mean + share * gap,
                                 part.cost + part.count * share * gap * gap};
      }
    }
  }

  void split(int set) {
    const int others = set & (set - 1);
    V least = blocks_[set].cost;
    Sets chosen = splat<Sets>(set);
    for (int rest = others; rest; rest = (rest - 1) & others) {
      V cost = blocks_[set ^ rest].cost + best_[rest];
      chosen = cost < least ? splat<Sets>(set ^ rest) : chosen;
      least = smaller(cost, least);
    }
    best_[set] = least, first_block_[set] = chosen;
  }

  const Call& call_;
  Problem<Tile>& problem_;
  std::vector<Block> blocks_;
  std::vector<V> best_;
  std::vector<Sets> first_block_;
  Column<V> centre_, label_;
};

}  // namespace pcs
