#include "blocks.h"

#include <algorithm>
#include <numeric>

namespace aoisched {

bool Spectrum::Take(const std::vector<int>& blocks) {
  for (const int block : blocks) {
    if (taken_.count(block)) return false;
  }
  taken_.insert(blocks.begin(), blocks.end());
  return true;
}

bool Spectrum::Take(const Blocks& blocks, const std::string& channel_id) {
  const auto found = blocks.find(channel_id);
  return found == blocks.end() || Take(found->second);
}

std::vector<Split> Splits(const std::vector<Channel>& channels) {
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
