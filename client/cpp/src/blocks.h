// Which channels can be used in the same epoch.
#pragma once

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
  bool Take(const std::vector<int>& blocks);
  bool Take(const Blocks& blocks, const std::string& channel_id);

 private:
  std::unordered_set<int> taken_;
};

// Positions in a list of channels.
using Split = std::vector<size_t>;

// Ways to divide the spectrum, finest first, among which every channel with blocks appears. Each
// has as many channels of one width as fit, and then whatever fills the gaps, widest first.
std::vector<Split> Splits(const std::vector<Channel>& channels);

}  // namespace aoisched
