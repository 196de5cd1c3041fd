#include "aoi-units.h"

#include <aoisched/layouts.h>

#include <map>

#include "aoi-messages.h"
#include "aoi-versions.h"

namespace ns3::aoi {

std::vector<Unit> EqualUnits(uint16_t width, size_t most) {
  size_t central = 0;
  const UnitSize size = HeRu::GetEqualSizedRusForStations(width, most, central);
  std::vector<Unit> units;
  for (const HeRu::RuSpec& spec : HeRu::GetRusOfType(width, size)) {
    units.push_back({{Text(units.size() + 1)}, spec});
  }
  return units;
}

std::vector<Unit> AllUnits(uint16_t width) {
  const std::map<int, UnitSize> sizes = {
      {26, UnitSize::RU_26_TONE},        {52, UnitSize::RU_52_TONE},   {106, UnitSize::RU_106_TONE},
      {242, UnitSize::RU_242_TONE},      {484, UnitSize::RU_484_TONE}, {996, UnitSize::RU_996_TONE},
      {2 * 996, UnitSize::RU_2x996_TONE}};
  std::vector<Unit> units;
  for (const aoisched::ResourceUnit& unit : aoisched::ResourceUnits(width)) {
    const HeRu::RuSpec spec = HeRu::GetRusOfType(width, sizes.at(unit.tones)).at(unit.number - 1);
    units.push_back({{unit.id(), 0, {}, unit.blocks}, spec});
  }
  return units;
}

}  // namespace ns3::aoi
