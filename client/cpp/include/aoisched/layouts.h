// The resource units of IEEE 802.11ax. A block is a 26-tone unit, numbered from 0.
//
//   for (const auto& unit : aoisched::ResourceUnits(20)) {
//     access_point.channels.push_back({unit.id(), 0, {}, unit.blocks});
//   }
#pragma once

#include "aoisched/values.h"

namespace aoisched {

struct ResourceUnit {
  int tones;
  // Among the units of its size, from 1 at the lowest frequency.
  int number;
  std::vector<int> blocks;

  // A name for its channel, such as "ru52-3".
  std::string id() const { return "ru" + std::to_string(tones) + "-" + std::to_string(number); }
};

// All 16, 33, 68 or 137 units of 20, 40, 80 or 160 MHz, by size and then by frequency.
std::vector<ResourceUnit> ResourceUnits(int bandwidth_mhz);

}  // namespace aoisched
