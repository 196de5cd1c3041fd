// Which channels can be used in the same epoch.
#pragma once

#include <algorithm>
#include <numeric>
#include <unordered_map>
#include <unordered_set>

#include "aoisched/values.h"

namespace aoisched {

// By channel id, for those that have any.
using Blocks = std::unordered_map<std::string, std::vector<int>>;

// The blocks that the grants of one epoch have taken.
class Spectrum {
 public:
  // False if one of them is taken already, and then it takes none.
  bool Take(const std::vector<int>& blocks) {
    for (const int block : blocks) {
      if (taken_.count(block)) return false;
    }
    taken_.insert(blocks.begin(), blocks.end());
    return true;
  }

  bool Take(const Blocks& blocks, const std::string& channel_id) {
    const auto found = blocks.find(channel_id);
    return found == blocks.end() || Take(found->second);
  }

 private:
  std::unordered_set<int> taken_;
};

// Positions in a list of channels.
using Split = std::vector<size_t>;

// Ways to divide the spectrum, finest first, among which every channel with blocks appears. Each
// has as many channels of one width as fit, and then whatever fills the gaps, widest first.
inline std::vector<Split> Splits(const std::vector<Channel>& channels) {
  const auto width = [&](size_t m) { return channels[m].blocks.size(); };
  Split widest(channels.size());
  std::iota(widest.begin(), widest.end(), 0);
  Split narrowest = widest;
  std::stable_sort(widest.begin(), widest.end(), [&](int a, int b) { return width(a) > width(b); });
  std::stable_sort(narrowest.begin(), narrowest.end(),
                   [&](int a, int b) { return width(a) < width(b); });
  std::vector<Split> splits;
  std::vector<bool> has_appeared(channels.size());
  for (const size_t first : narrowest) {
    if (has_appeared[first] || !width(first)) continue;
    Split& split = splits.emplace_back();
    Spectrum spectrum;
    const auto offer = [&](size_t m) {
      if (!spectrum.Take(channels[m].blocks)) return;
      split.push_back(m);
      has_appeared[m] = true;
    };
    for (const size_t m : narrowest) {
      if (!has_appeared[m] && width(m) == width(first)) offer(m);
    }
    std::for_each(widest.begin(), widest.end(), offer);
  }
  return splits;
}

}  // namespace aoisched
