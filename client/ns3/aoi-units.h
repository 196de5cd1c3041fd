// The resource units that an access point offers to the scheduler as its channels.
#pragma once

#include <aoisched/values.h>

#include "ns3/he-ru.h"

namespace ns3::aoi {

struct Unit {
  aoisched::Channel channel;
  HeRu::RuSpec spec;
};

// Up to `most` units of one size, in a channel so many MHz wide. Their ids are 1, 2, …
std::vector<Unit> EqualUnits(uint16_t width, size_t most);

// The units of every size, from the narrowest up, each with its blocks.
std::vector<Unit> AllUnits(uint16_t width);

}  // namespace ns3::aoi
