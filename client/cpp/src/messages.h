// From the library's values to protobuf messages.
#pragma once

#include "aoisched/v1/scheduler.pb.h"
#include "aoisched/values.h"

namespace aoisched {

v1::AccessPoint Message(const AccessPoint& access_point);
void Write(const std::vector<Outcome>& outcomes, v1::Report* report);
// The update from one configuration to another. It is empty if they are the same.
v1::UpdateAccessPointRequest Difference(const v1::AccessPoint& before,
                                        const v1::AccessPoint& after);

}  // namespace aoisched
