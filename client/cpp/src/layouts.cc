#include "aoisched/layouts.h"

#include <map>
#include <numeric>

namespace aoisched {
namespace {

using UnitsBySize = std::map<int, std::vector<ResourceUnit>>;

// Adds the next unit of this size, and all that it can be split into.
void AddUnit(int tones, UnitsBySize& units) {
  static const std::map<int, std::vector<int>> kParts = {
      {26, {}},          {52, {26, 26}},        {106, {52, 52}},   {242, {106, 26, 106}},
      {484, {242, 242}}, {996, {484, 26, 484}}, {1992, {996, 996}}};
  const int first = units[26].size();
  for (const int part : kParts.at(tones)) AddUnit(part, units);
  std::vector<int> blocks(tones == 26 ? 1 : units[26].size() - first);
  std::iota(blocks.begin(), blocks.end(), first);
  const int number = units[tones].size() + 1;
  units[tones].push_back({tones, number, std::move(blocks)});
}

}  // namespace

std::vector<ResourceUnit> ResourceUnits(int bandwidth_mhz) {
  const std::map<int, int> wholes = {{20, 242}, {40, 484}, {80, 996}, {160, 1992}};
  if (!wholes.count(bandwidth_mhz)) {
    throw Error("bandwidth_mhz is " + std::to_string(bandwidth_mhz) +
                "; it must be 20, 40, 80 or 160");
  }
  UnitsBySize by_size;
  AddUnit(wholes.at(bandwidth_mhz), by_size);
  std::vector<ResourceUnit> units;
  for (const auto& [tones, same] : by_size) units.insert(units.end(), same.begin(), same.end());
  return units;
}

}  // namespace aoisched
